"""Which stored runs mixed wrongly, or were told wrong facts about their mixing."""

import math
from pathlib import Path

from dstorm.jobs.records import Run


def had_wrong_spectrum(job: Run, folder: Path) -> bool:
    """Whether the method may read ρ̃ or the least eigenvalue, and was told another value."""
    network = job.setup.get("network") or {}
    # A tuned method runs again if its candidates do.
    if isinstance(job.method, Path) or not job.topology.exists():
        return False
    if job.method.get("kind") != "deepstorm" and ":" not in job.method.get("kind", ""):
        return False
    if not (network.get("repeats") or (network | job.method).get("consensus_step")):
        return False
    from dstorm.graphs.spectrum import repeated_spectrum
    from dstorm.graphs.topology import Topology
    from dstorm.methods import METHODS
    from dstorm.network.conditions import Conditions
    from dstorm.training.link_checks import conditions_for

    method = METHODS.build(job.method, job.study_folder)
    links = conditions_for(method, Conditions.parse(network), job.study_folder, "method")
    topology = Topology.open(job.topology)
    spectrum = repeated_spectrum(topology, links.exact_step, links.repeats)
    if not math.isclose(spectrum.rho, topology.rho**links.repeats):
        return True
    is_users_method = ":" in method.kind
    return is_users_method and not math.isclose(spectrum.least_eigenvalue, topology.eigenvalues[0])
