"""The transmission of a row of round holes in a strip waveguide, by FDTD.

Meep's own Python runs this file, so it imports nothing from fabkit. Its one argument is the job that
`benchmarks.meep_peer` describes, as JSON with lengths in µm, and it prints one line of JSON.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import meep as mp
import numpy as np

CLEARANCE = 0.5  # between the beam and the PML at its sides, above and below
SIDE_PML, END_PML = 0.5, 0.8
LEAD = 0.7  # between the last cell and the PML; it holds the source and a mode monitor
# Stop when |E|² at the output has fallen this far. The truncated tail then changes Q and T by about 2%.
DECAY = 1e-4


def transmission(job: dict[str, Any]) -> dict[str, Any]:
    """Return T of the fundamental TE-like mode, and the size and duration of the simulation.

    The incident power is that of the forward mode at the input, which saves a normalisation run.
    """
    frequencies = 1 / np.array(job["wavelengths"])
    centre, bandwidth = (frequencies.max() + frequencies.min()) / 2, np.ptp(frequencies)
    port = mp.Vector3(0, job["width"] + 2 * CLEARANCE, job["thickness"] + 2 * CLEARANCE)
    size = port + mp.Vector3(job["length"] + 2 * (LEAD + END_PML), 2 * SIDE_PML, 2 * SIDE_PML)
    size = mp.Vector3(*(2 * round(side * job["resolution"] / 2) / job["resolution"] for side in size))
    cladding, parity = mp.Medium(epsilon=job["cladding"]), mp.ODD_Y + mp.EVEN_Z
    beam = mp.Block(
        mp.Vector3(mp.inf, job["width"], job["thickness"]), material=mp.Medium(epsilon=job["epsilon"])
    )
    holes = [mp.Cylinder(radius, center=mp.Vector3(x), material=cladding) for x, radius in job["holes"]]
    source = mp.EigenModeSource(
        mp.GaussianSource(centre, fwidth=2 * bandwidth),
        center=mp.Vector3(-job["length"] / 2 - LEAD + 0.1),
        size=port,
        eig_parity=parity,
    )
    simulation = mp.Simulation(
        cell_size=size,
        resolution=job["resolution"],
        geometry=[beam, *holes],
        default_material=cladding,
        sources=[source],
        boundary_layers=[mp.PML(END_PML, mp.X), mp.PML(SIDE_PML, mp.Y), mp.PML(SIDE_PML, mp.Z)],
        # With subpixel averaging, the fields diverge under the odd mirror in y (NanoComp/meep#3222).
        symmetries=[mp.Mirror(mp.Z)],
    )
    ends = [mp.Vector3(side * (job["length"] / 2 + LEAD - 0.3)) for side in (-1, 1)]
    monitors = [simulation.add_mode_monitor(frequencies, mp.ModeRegion(end, port)) for end in ends]
    simulation.run(until_after_sources=mp.stop_when_fields_decayed(10, mp.Ey, ends[1], DECAY))
    incident, transmitted = (
        simulation.get_eigenmode_coefficients(monitor, [1], parity, eig_tolerance=1e-7).alpha[0, :, 0]
        for monitor in monitors
    )
    return {
        "T": (np.abs(transmitted / incident) ** 2).tolist(),
        "cell_um": list(size),
        "steps": simulation.timestep(),
    }


if __name__ == "__main__":
    wall, cpu = time.perf_counter(), time.process_time()
    answer = transmission(json.loads(sys.argv[1])) | {
        "wall_s": time.perf_counter() - wall,
        "cpu_s": time.process_time() - cpu,
        "peak_mb": int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6,
        "version": mp.__version__,
    }
    print("result:", json.dumps(answer))
