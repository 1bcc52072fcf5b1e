"""Update rules, one file for each family of methods."""

from dstorm.base.settings import Family
from dstorm.methods.centralized import ProxSGD, ProxStorm
from dstorm.methods.dasa import ProxDASA, ProxDASAGT
from dstorm.methods.deepstorm import DeepStorm
from dstorm.methods.gossip import D2, DPSGD
from dstorm.methods.method import Method
from dstorm.methods.sppdm import SPPDM
from dstorm.methods.tracking import DGET, DSGT, GTHSGD, ProxGT, PublishedProxGT

_KINDS: dict[str, type[Method]] = {
    "deepstorm": DeepStorm,
    "dsgt": DSGT,
    "sppdm": SPPDM,
    "proxgt": ProxGT,
    "proxgt-published": PublishedProxGT,
    "dpsgd": DPSGD,
    "d2": D2,
    "dget": DGET,
    "gt-hsgd": GTHSGD,
    "prox-dasa": ProxDASA,
    "prox-dasa-gt": ProxDASAGT,
    "central-sgd": ProxSGD,
    "central-storm": ProxStorm,
}
METHODS = Family("method", Method, _KINDS, extensible=True)
