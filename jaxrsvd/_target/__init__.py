"""All that differs between devices. Algorithms ask `target()`, and never the device.

| File | Its job |
|---|---|
| `base.py` | The interface: sizes, precisions and kernels, with defaults for accelerators |
| `cpu.py`, `gpu.py`, `tpu.py` | Where each device departs from that |
| `solvers.py` | Guards around a device's dense solvers |
| `gathers.py` | A sparse product that adds in a fixed order |
| `choice.py` | Which target is in force: `target()` and `tuned_for` |
"""
