"""Format 1 differs from 2 in its `Watch`, which has picked points in place of a sample."""

from typing import Any

import jax
import numpy as np

from .._base.sealed import as_numpy, sealed


def upgraded(name: str, fields: dict[str, Any]) -> dict[str, Any]:
    """The fields that the class `name` has today."""
    if name != "Watch" or "picks" not in fields:
        return fields
    fields = dict(fields)
    picks, pieces, numbers, values = as_numpy(
        (fields.pop("picks"), fields["piece"], fields["numbers"], fields["values"])
    )
    rows = np.stack([piece.ravel()[own] for piece, own in zip(pieces, picks, strict=True)])
    (partner, box), values = np.moveaxis(numbers[rows], -1, 0), values[rows]
    own = np.broadcast_to(picks[..., None], box.shape)
    values[..., 0] /= picks.shape[1]
    numbers = np.reshape([[own[0], partner[1]], [partner[0], own[1]], box], (3, -1))
    sample = numbers, np.ascontiguousarray(values.reshape(box.size, -1).T)
    return fields | {"sample": jax.device_put(sealed(sample))}
