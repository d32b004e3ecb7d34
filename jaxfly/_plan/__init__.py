"""Chooses a butterfly for a kernel and two sets of points, on the host and in NumPy.

| Step | Module | In section 1.3 of the paper |
| --- | --- | --- |
| Cluster trees | `trees.py` | The cluster trees and their bounding boxes |
| Blocks | `partition.py`; with `degree` or `eta`, `paper.py` | The admissible blocks |
| Cluster bases | `basis.py`, `transfers.py` | The leaf and transfer matrices |
| Precision | `precision.py` | |
| Tables | `pack.py`, `points.py` | |

`scheme.py` runs the middle three, and gives a `Scheme`: the paper's objects, with no layout in
memory. `plan.py` packs that. `reference.py` multiplies by a scheme in plain NumPy, and is the place
to start reading. Orders come from probes of the kernel, and every choice from `cost.py`.
"""
