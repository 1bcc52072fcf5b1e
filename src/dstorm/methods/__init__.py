"""Update rules, one file for each family of methods. A new method gets an entry in `_KINDS`.

In the equations, x has a row for each agent, ₋ marks the previous value and ⁺ the next. g(x; B) is
the gradient on a fresh batch B, prox_α the proximal map of α × the regulariser, and W one mixing.
"""

from dstorm.base.settings import Family
from dstorm.methods.centralized import ProxSGD, ProxStorm
from dstorm.methods.compressed import BEER, CDProxSGT, DoCoM, MoTEF
from dstorm.methods.corrected import D2, NIDS, PGExtra
from dstorm.methods.dasa import ProxDASA, ProxDASAGT
from dstorm.methods.deepstorm import DeepStorm
from dstorm.methods.gossip import ADPSGD, DPSGD, KGT, ChocoSGD, MomentumTracking, QGDSGDm
from dstorm.methods.method import Method
from dstorm.methods.outer_steps import DiLoCo, NoLoCo
from dstorm.methods.per_link import ADMM, RelaySGD
from dstorm.methods.push import SGP, PushDIGing, PushPull
from dstorm.methods.sppdm import SPPDM
from dstorm.methods.tracking import DGET, DSGT, GTHSGD, ProxGT, PublishedProxGT

_KINDS: dict[str, type[Method]] = {
    "deepstorm": DeepStorm,
    "dsgt": DSGT,
    "sppdm": SPPDM,
    "proxgt": ProxGT,
    "proxgt-published": PublishedProxGT,
    "dpsgd": DPSGD,
    "ad-psgd": ADPSGD,
    "d2": D2,
    "dget": DGET,
    "gt-hsgd": GTHSGD,
    "prox-dasa": ProxDASA,
    "prox-dasa-gt": ProxDASAGT,
    "choco-sgd": ChocoSGD,
    "beer": BEER,
    "docom": DoCoM,
    "motef": MoTEF,
    "cdproxsgt": CDProxSGT,
    "sgp": SGP,
    "push-diging": PushDIGing,
    "push-pull": PushPull,
    "pg-extra": PGExtra,
    "nids": NIDS,
    "qg-dsgdm": QGDSGDm,
    "momentum-tracking": MomentumTracking,
    "k-gt": KGT,
    "relay-sgd": RelaySGD,
    "admm": ADMM,
    "noloco": NoLoCo,
    "central-sgd": ProxSGD,
    "central-storm": ProxStorm,
    "diloco": DiLoCo,
}
METHODS = Family("method", Method, _KINDS, extensible=True)
