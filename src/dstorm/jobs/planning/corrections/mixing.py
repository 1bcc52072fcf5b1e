"""Which stored runs mixed wrongly, or were told wrong facts about their mixing."""

import inspect
import math
from pathlib import Path

from dstorm.base.user_code import unguarded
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


def pulled_compressed(job: Run, folder: Path) -> bool:
    """Whether the method may `pull` compressed rows, which drew the agents towards zero."""
    network = job.setup.get("network") or {}
    if isinstance(job.method, Path) or not (network | job.method).get("compression"):
        return False
    kind = job.method.get("kind", "")
    if kind != "push-pull" and ":" not in kind:
        return False
    from dstorm.methods import METHODS
    from dstorm.network.conditions import Conditions
    from dstorm.training.link_checks import conditions_for

    method = METHODS.build(job.method, job.study_folder)
    links = conditions_for(method, Conditions.parse(network), job.study_folder, "method")
    members = (unguarded(member) for base in type(method).__mro__ for member in vars(base).values())
    functions = filter(inspect.isfunction, members)
    names_pull = any("pull" in function.__code__.co_names for function in functions)
    # A method for directed graphs may also pull in a function outside its class.
    return links.compression is not None and (names_pull or method.links_needed == "any")


def pushed_lagging_copies(job: Run, folder: Path) -> bool:
    """Whether the method may `push_sum` compressed rows over one-way links that fail."""
    network = job.setup.get("network") or {}
    if isinstance(job.method, Path) or not (network.get("link_failure") or network.get("offline")):
        return False
    from dstorm.graphs.topology import Topology
    from dstorm.training.link_checks import is_uncompressed

    entry = job.method.get("compression") or network.get("compression")
    if is_uncompressed(entry) or job.method.get("kind", "").startswith("central"):
        return False
    # Only the methods for directed graphs are allowed on such links.
    return job.topology.exists() and Topology.open(job.topology).is_one_way()


def missed_consensus_step(job: Run, folder: Path) -> bool:
    """Whether the method's `compression` hid a `consensus_step` that stood alone in `network`."""
    network = job.setup.get("network") or {}
    if isinstance(job.method, Path) or not network.get("consensus_step"):
        return False
    from dstorm.methods import METHODS
    from dstorm.training.link_checks import is_uncompressed

    if not job.method.get("compression") or not is_uncompressed(network.get("compression")):
        return False
    method = METHODS.build(job.method, job.study_folder)
    if method.centralized or method.link_setting("consensus_step"):
        return False
    return method.link_setting("compression") is not None
