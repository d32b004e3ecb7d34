"""Galerkin boundary elements for the Helmholtz equation in 3D."""

from ._constructors import double_layer, single_layer
from ._files import load_mesh
from ._mesh import Mesh, sphere
from ._scattering import Scatterer, Solution, sound_soft

__all__ = [
    "Mesh",
    "Scatterer",
    "Solution",
    "double_layer",
    "load_mesh",
    "single_layer",
    "sound_soft",
    "sphere",
]
