"""Why a file is refused."""

EXPORT_TRIANGLES = "Export its surface as triangles, for example to STL."


class Unreadable(Exception):
    """The cause as a clause, and the cure as a sentence. `load_mesh` adds the file's name."""

    def __init__(self, cause: str, cure: str = "Export it again."):
        super().__init__(f"{cause}. {cure}")


def damaged(sign: str) -> Unreadable:
    """Only for a file that breaks the rules of its format."""
    return Unreadable(f"it is truncated or damaged, as {sign}")


def foreign(name: str, sign: str) -> Unreadable:
    """For a file that may be valid in another format."""
    return Unreadable(
        f"it is no {name} file, as {sign}",
        "Check its suffix. If another format uses that suffix too, export the surface to STL.",
    )


def without_surface() -> Unreadable:
    """For a file that may be valid, but has only points, lines or results."""
    return Unreadable(
        "it holds no triangles, polygons or volume cells",
        "Mesh the surface and export the file again. In gmsh, put the surface in a physical group.",
    )


def unsupported(feature: str, cure: str = EXPORT_TRIANGLES) -> Unreadable:
    """For a file that may be valid."""
    return Unreadable(f"it has {feature}, which jaxfly does not read", cure)


def check_room(declared: int, room: int, what: str) -> None:
    """Comes before anything is allocated for a count."""
    if not 0 <= declared <= room:
        raise damaged(f"it declares {declared:,} {what} but has room for {room:,}")


def check_count(declared: int, found: int, what: str) -> None:
    """A surplus counts too: to stop at the declared number would drop part of the surface."""
    if declared != found:
        raise damaged(f"it declares {declared:,} {what} but holds {found:,}")
