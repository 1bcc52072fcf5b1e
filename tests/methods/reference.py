"""Every method again, from its equations: NumPy, float64, one agent at a time.

Nothing here comes from dstorm. A method is a generator of the agents' iterates x⁽⁰⁾, x⁽¹⁾, …, each
a list with one vector for each agent, and takes the parameters of its kind in a study.
"""

import itertools
import math

import numpy as np


class Setting:
    """A tanh network with one hidden layer, cross-entropy and L1, on shards joined by a graph.

    `order[i]` lists the rows that agent i draws, one after the other.
    """

    def __init__(self, shards, order, shapes, w, strength, start, iterations):
        self.shards, self.shapes, self.w, self.strength = shards, shapes, w, strength
        self.start, self.iterations = list(start), iterations
        self.n = len(shards)
        self.agents = range(self.n)
        self.neighbors = [[j for j in self.agents if j != i and w[i, j]] for i in self.agents]
        self.mean_shard = np.mean([len(labels) for _, labels in shards])
        self.rho = np.linalg.norm(w - 1 / self.n, 2)
        self.rounds, self.loss_scale = 1, 1.0
        self.clip = math.inf
        self.tree = []
        self.is_active = lambda k, agent: True
        self.arrives = lambda k, sender, receiver: True
        self._order = [iter(rows) for rows in order]

    def draw(self, size):
        """A batch for each agent; with no size, the whole shards."""
        if size is None:
            return [range(len(labels)) for _, labels in self.shards]
        return [list(itertools.islice(rows, size)) for rows in self._order]

    def g(self, x, batch):
        rows = [self.loss_scale * self.gradient(i, x[i], batch[i]) for i in self.agents]
        return [row * min(1, self.clip / np.linalg.norm(row)) for row in rows]

    def _forward(self, x, features):
        parts = np.split(x, np.cumsum([math.prod(shape) for shape in self.shapes])[:-1])
        w1, b1, w2, b2 = (part.reshape(s) for part, s in zip(parts, self.shapes, strict=True))
        hidden = np.tanh(w1 @ features + b1)
        scores = np.exp(w2 @ hidden + b2)
        return w2, hidden, scores / scores.sum()

    def loss(self, i, x):
        pairs = zip(*self.shards[i], strict=True)
        return np.mean([-np.log(self._forward(x, features)[2][label]) for features, label in pairs])

    def gradient(self, i, x, rows):
        total = np.zeros_like(x)
        for row in rows:
            features, label = self.shards[i][0][row], self.shards[i][1][row]
            w2, hidden, error = self._forward(x, features)
            error[label] -= 1
            back = (w2.T @ error) * (1 - hidden**2)
            total += np.concatenate(
                [np.outer(back, features), back, np.outer(error, hidden), error], axis=None
            )
        return total / len(rows)

    def prox(self, v, step):
        return np.sign(v) * np.maximum(abs(v) - step * self.strength, 0)

    def descend(self, x, step, direction):
        return [self.prox(x[i] - step * direction[i], step) for i in self.agents]

    def _exchange(self, b):
        return [sum(self.w[i, j] * b[j] for j in [i, *self.neighbors[i]]) for i in self.agents]

    def mix(self, b, rounds=None):
        """Chebyshev's recurrence, with the μ's as the paper writes them."""
        before, now = b, self._exchange(b)
        mu_before, mu = 1, 1 / self.rho
        for _ in range(1, rounds or self.rounds):
            mu_next = 2 / self.rho * mu - mu_before
            terms = (
                2 * mu / (self.rho * mu_next),
                self._exchange(now),
                -mu_before / mu_next,
                before,
            )
            before, now = now, combine(*terms)
            mu_before, mu = mu, mu_next
        return now

    def push(self, b):
        """With B, whose columns sum to 1; on an undirected graph that is W."""
        return list(self.w @ np.array(b))

    def pull(self, b):
        hears = self.w > 0
        weights = self.w if np.allclose(self.w, self.w.T) else hears / hears.sum(1, keepdims=True)
        return list(weights @ np.array(b))

    def operator(self):
        """One mixing, as a matrix."""
        return np.array(self.mix(list(np.eye(self.n))))

    def mixed_rho(self):
        return np.linalg.norm(self.operator() - 1 / self.n, 2)

    def average(self, b):
        return [sum(b) / self.n] * self.n

    def zeros(self):
        return combine(0, self.start)


def combine(*terms):
    """a·u + b·v + … for each agent, from a, u, b, v, …"""
    pairs = list(zip(terms[::2], terms[1::2], strict=True))
    return [sum(a * u[i] for a, u in pairs) for i in range(len(terms[1]))]


def root_step(step, schedule, k):
    return step if schedule == "constant" else step / math.sqrt(k + 1)


def diminishing(step, k0, beta=None):
    """αk and βk. The default β is just under 1/(α0 α1)."""

    def alpha(k):
        return step / (k + k0) ** (1 / 3)

    beta = beta or 0.999 / (alpha(0) * alpha(1))
    return alpha, lambda k: 1 - alpha(k + 1) / alpha(k) + beta * alpha(k + 1) ** 2


def deepstorm_steps(s, schedule="diminishing", step=None, beta=None, k0=None, lipschitz=None):
    n, horizon, gap = s.n, s.iterations, 1 - s.mixed_rho()
    if schedule == "constant":
        return (lambda k: step), (lambda k: beta or 0.1)
    if schedule == "diminishing":
        return diminishing(step, k0 or math.ceil(2 / (1 - s.mixed_rho() ** 3)), beta)
    if schedule == "theorem2":
        return diminishing(1 / (64 * lipschitz), math.ceil(2 / gap**6), 48 * lipschitz**2)
    alpha = n ** (2 / 3) / (64 * lipschitz)
    if horizon < n**2 / gap**6:  # too few iterations for the corollary: the theorem's bound
        alpha = gap**2 * horizon ** (1 / 3) / (64 * lipschitz)
    beta = 144 * lipschitz**2 * alpha**2 / (n * horizon ** (2 / 3))
    return (lambda k: alpha / horizon ** (1 / 3)), (lambda k: beta)


def deepstorm(
    s,
    batch,
    estimator="v2",
    first_batch=None,
    first_rounds=None,
    first_gradient="batch",
    period=None,
    snapshot_batch=None,
    **steps,
):
    alphas, betas = deepstorm_steps(s, **steps)
    if steps.get("schedule") == "theorem1":
        first_batch = first_batch or math.ceil((s.n * s.iterations) ** (1 / 3))
    if steps.get("schedule") in ("theorem1", "theorem2"):
        enough = math.ceil(-2 * math.log(1 - s.mixed_rho()) / math.sqrt(1 - s.rho))
        first_rounds = first_rounds or max(enough, 1)
    x = s.start
    if first_gradient == "magnified":
        d = combine(s.mean_shard / batch, s.g(x, s.draw(None)))
    else:
        d = s.g(x, s.draw(first_batch or batch))
    y = s.mix(d, first_rounds)
    for k in itertools.count():
        yield x
        if estimator == "v1-svrg" and k % period == 0:
            snapshot, anchor = x, s.g(x, s.draw(snapshot_batch))
        new = s.descend(s.mix(x), alphas(k), y)
        samples = s.draw(batch)
        v, u = s.g(new, samples), s.g(x, samples)
        if estimator == "v2":
            unbiased = v
        elif estimator == "v1-sg":
            unbiased = s.g(new, s.draw(batch))
        else:
            second = s.draw(batch)
            unbiased = combine(1, s.g(new, second), -1, s.g(snapshot, second), 1, anchor)
        d_new = combine(1 - betas(k), combine(1, d, 1, v, -1, u), betas(k), unbiased)
        x, y, d = new, s.mix(combine(1, y, 1, d_new, -1, d)), d_new


def dsgt(s, batch, step, schedule="diminishing"):
    x = s.start
    g = s.g(x, s.draw(batch))
    y = s.mix(g)
    for k in itertools.count():
        yield x
        x = s.mix(s.descend(x, root_step(step, schedule, k), y))
        g_new = s.g(x, s.draw(batch))
        y, g = combine(1, s.mix(y), 1, g_new, -1, g), g_new


def recursive(s, batch, weight, estimate, x, x_before):
    """g(x; B) + weight·(estimate − g(x₋; B)): SARAH's at weight 1, and STORM's below it."""
    samples = s.draw(batch)
    return combine(1, s.g(x, samples), weight, estimate, -weight, s.g(x_before, samples))


def proxgt(s, batch, step, estimator="sr-e", period=None, large_batch=None):
    x, x_before, y, v_before = s.start, None, s.zeros(), s.zeros()
    for k in itertools.count():
        yield x
        if estimator == "sa":
            v = s.g(x, s.draw(batch))
        elif k % period == 0:
            v = s.g(x, s.draw(large_batch if estimator == "sr-o" else None))
        else:
            v = recursive(s, batch, 1, v_before, x, x_before)
        y = s.mix(combine(1, y, 1, v, -1, v_before))
        x, x_before, v_before = s.mix(s.descend(x, step, y)), x, v


def proxgt_published(s, batch, step, period):
    x = s.start
    y, v_before = s.g(x, s.draw(None)), s.zeros()
    for k in itertools.count():
        yield x
        v = s.g(x, s.draw(None)) if k % period == 0 else v_before
        y = s.mix(y)
        x = s.mix(s.descend(x, step, y))
        y, v_before = combine(1, y, 1, v, -1, v_before), v


def sppdm(
    s, batch, step, c=1.0, gamma=3.0, kappa=0.1, beta=0.9, momentum="nesterov", first_step="stated"
):
    degree = [len(others) for others in s.neighbors]
    psi = [gamma + 2 * c * degree[i] + kappa for i in s.agents]

    def around(x, i):
        return sum(x[j] for j in s.neighbors[i])

    yield s.start
    z = x_before = s.start
    p, theta, x = s.zeros(), 1.0, []
    if first_step == "published":
        g = combine(math.ceil(s.mean_shard / batch), s.g(z, s.draw(None)))
    else:
        g = s.g(z, s.draw(batch))
    for i in s.agents:
        pull = (gamma + kappa + c * degree[i]) * z[i] + c * around(z, i) - g[i]
        x.append(s.prox(pull / psi[i], 1 / step if first_step == "published" else 1 / psi[i]))
    while True:
        yield x
        theta, theta_before = (1 + math.sqrt(1 + 4 * theta**2)) / 2, theta
        eta = (theta_before - 1) / theta if momentum == "nesterov" else momentum
        p = [p[i] + step * (degree[i] * x[i] - around(x, i)) for i in s.agents]
        ahead = combine(1 + eta, x, -eta, x_before)
        g, new = s.g(ahead, s.draw(batch)), []
        for i in s.agents:
            pull = gamma * ahead[i] + c * (degree[i] * x[i] + around(x, i)) + kappa * z[i]
            new.append(s.prox((pull - g[i] - p[i]) / psi[i], 1 / psi[i]))
        x, x_before, z = new, x, combine(1 - beta, z, beta, new)


def dpsgd(s, batch, step, schedule="constant", momentum=0.0, local_steps=1, order=None):
    x, m = s.start, s.zeros()
    for k in itertools.count():
        yield x
        alpha = root_step(step, schedule, k)
        for local in range(1, local_steps + 1):
            m = combine(momentum, m, 1, s.g(x, s.draw(batch)))
            moved = combine(1, s.mix(x) if local == local_steps else x, -alpha, m)
            if order == "step_then_mix" and local == local_steps:
                moved = s.mix(combine(1, x, -alpha, m))
            x = [s.prox(row, alpha / (1 - momentum)) for row in moved]


choco_sgd = dpsgd


def ad_psgd(s, batch, step):
    x = read = s.start
    for k in itertools.count():
        yield x
        mixed = s.mix(x)
        stepped = s.descend(mixed, step, s.g(read, s.draw(batch)))
        x = [stepped[i] if s.is_active(k, i) else mixed[i] for i in s.agents]
        read = [x[i] if s.is_active(k, i) else read[i] for i in s.agents]


def relay_sgd(s, batch, step):
    """m and c hold the last message and count that have arrived over each link of the tree."""
    links = [*s.tree, *((j, i) for i, j in s.tree)]
    m = dict.fromkeys(links, 0)
    c = dict.fromkeys(links, 0)

    def into(i, table, but=None):
        return sum(table[j, to] for j, to in links if to == i and j != but)

    x = s.start
    for k in itertools.count():
        yield x
        h = combine(1, x, -step, s.g(x, s.draw(batch)))
        arriving = [(i, j) for i, j in links if s.arrives(k, i, j)]
        m |= {(i, j): h[i] + into(i, m, but=j) for i, j in arriving}
        c |= {(i, j): 1 + into(i, c, but=j) for i, j in arriving}
        sums = [h[i] + into(i, m) + (s.n - 1 - into(i, c)) * s.start[i] for i in s.agents]
        x = [s.prox(total / s.n, step) for total in sums]


def admm(s, batch, step, penalty=1.0, relaxation=0.5, local_steps=1):
    x = s.start
    z = {(i, j): penalty * x[i] for i in s.agents for j in s.neighbors[i]}
    for k in itertools.count():
        yield x
        for _ in range(local_steps):
            pull = [sum(penalty * x[i] - z[i, j] for j in s.neighbors[i]) for i in s.agents]
            x = s.descend(x, step, combine(1, s.g(x, s.draw(batch)), 1, pull))
        z |= {
            (i, j): (1 - relaxation) * z[i, j] - relaxation * (z[j, i] - 2 * penalty * x[j])
            for i, j in z
            if s.arrives(k, j, i)
        }


def qg_dsgdm(s, batch, step, momentum=0.9):
    x, m = s.start, s.zeros()
    while True:
        yield x
        new = s.mix(s.descend(x, step, combine(momentum, m, 1, s.g(x, s.draw(batch)))))
        x, m = new, combine(momentum, m, (1 - momentum) / step, combine(1, x, -1, new))


def momentum_tracking(s, batch, step, momentum=0.9):
    x, u, c = s.start, s.zeros(), s.zeros()
    while True:
        yield x
        u = combine(momentum, u, 1, s.g(x, s.draw(batch)))
        x = [s.prox(row, step / (1 - momentum)) for row in combine(1, s.mix(x), -step, u, step, c)]
        c = combine(1, s.mix(combine(1, c, -1, u)), 1, u)


def k_gt(s, batch, step, local_steps=5, global_step=1.0):
    x, c = s.start, s.zeros()
    while True:
        yield x
        phi = x
        for _ in range(local_steps):
            phi = s.descend(phi, step, combine(1, s.g(phi, s.draw(batch)), 1, c))
        z = combine(1 / (local_steps * step), combine(1, x, -1, phi))
        c = combine(1, c, -1, z, 1, s.mix(z))
        x = s.mix(combine(1, x, -global_step * local_steps * step, z))


def beer(s, batch, step, beta=1.0):
    x = s.start
    y = v = s.g(x, s.draw(batch))
    while True:
        yield x
        x = s.descend(s.mix(x), step, y)
        v_new = combine(1 - beta, v, beta, s.g(x, s.draw(batch)))
        y, v = combine(1, s.mix(y), 1, v_new, -1, v), v_new


def motef(s, batch, step, beta=0.1):
    return beer(s, batch, step, beta)


def docom(s, batch, step, beta=0.1, first_batch=None):
    x = s.start
    y = v = s.g(x, s.draw(first_batch or round(batch / beta)))
    while True:
        yield x
        x, x_before = s.mix(s.descend(x, step, y)), x
        v_new = recursive(s, batch, 1 - beta, v, x, x_before)
        y, v = s.mix(combine(1, y, 1, v_new, -1, v)), v_new


def cdproxsgt(s, batch, step):
    return proxgt(s, batch, step, "sa")


def sgp(s, batch, step, tracked=False, order=None):
    x = u = s.start
    w, y, g_before = [1.0] * s.n, s.zeros(), s.zeros()
    while True:
        yield x
        g = s.g(x, s.draw(batch))
        y = combine(1, s.push(y), 1, g, -1, g_before) if tracked else g
        beside = order == "mix_with_step"
        u = combine(1, s.push(u), -step, y) if beside else s.push(combine(1, u, -step, y))
        w, g_before = s.push(w), g
        x = [s.prox(u[i] / w[i], step) for i in s.agents]
        u = [w[i] * x[i] for i in s.agents]


def push_diging(s, batch, step):
    return sgp(s, batch, step, tracked=True)


def push_pull(s, batch, step):
    x, w = s.start, [1.0] * s.n
    y = g = s.g(x, s.draw(batch))
    while True:
        yield x
        x = s.pull(s.descend(x, step, [y[i] / w[i] for i in s.agents]))
        g_new = s.g(x, s.draw(batch))
        y, g = combine(1, s.push(y), 1, g_new, -1, g), g_new
        w = s.push(w) if s.strength else w


def _corrected(s, batch, step, first, later):
    """z⁺ = z − x + later(2x − x₋, −α(g − g₋)), from z = first(x) − α g."""
    x_before = s.start
    yield x_before
    g_before = s.g(x_before, s.draw(batch))
    z = combine(1, first(x_before), -step, g_before)
    while True:
        yield (x := [s.prox(row, step) for row in z])
        g = s.g(x, s.draw(batch))
        change = later(combine(2, x, -1, x_before), combine(-step, g, step, g_before))
        z, x_before, g_before = combine(1, z, -1, x, 1, change), x, g


def _lazy(s, b):
    return combine(0.5, b, 0.5, s.mix(b))


def pg_extra(s, batch, step):
    return _corrected(s, batch, step, s.mix, lambda x, g: combine(1, _lazy(s, x), 1, g))


def nids(s, batch, step):
    return _corrected(s, batch, step, list, lambda x, g: _lazy(s, combine(1, x, 1, g)))


def d2(s, batch, step):
    """With a regulariser as in NIDS, which adds back what the last proximal map took away."""
    lazy = np.linalg.eigvalsh(s.operator())[0] <= -1 / 3 + 1e-9
    x = x_before = z = s.start
    g_before = s.zeros()
    while True:
        yield x
        g = s.g(x, s.draw(batch))
        half = combine(2, x, -1, x_before, -step, g, step, g_before)
        mixed = combine(0.5, half, 0.5, s.mix(half)) if lazy else s.mix(half)
        z = combine(1, mixed, 1, z, -1, x)
        x, x_before, g_before = [s.prox(row, step) for row in z], x, g


def dget(s, batch, step, period, large_batch=None):
    x = s.start
    y = v = s.g(x, s.draw(large_batch))
    for k in itertools.count(1):
        yield x
        x, x_before = s.descend(s.mix(x), step, y), x
        if k % period == 0:
            v_new = s.g(x, s.draw(large_batch))
        else:
            v_new = recursive(s, batch, 1, v, x, x_before)
        y, v = combine(1, s.mix(y), 1, v_new, -1, v), v_new


def gt_hsgd(s, batch, step, beta=0.1, first_batch=None):
    x = s.start
    yield x
    y, v_before, v = s.zeros(), s.zeros(), s.g(x, s.draw(first_batch or round(batch / beta)))
    while True:
        y = s.mix(combine(1, y, 1, v, -1, v_before))
        x, x_before = s.mix(s.descend(x, step, y)), x
        yield x
        v, v_before = recursive(s, batch, 1 - beta, v, x, x_before), v


def prox_dasa(s, batch, step, averaging=1.0, tracked=False):
    x, z, u, g_before = s.start, s.zeros(), s.zeros(), s.zeros()
    for k in itertools.count():
        yield x
        a = min(averaging * math.sqrt(s.n / (k + 1)), 1)
        g = s.g(x, s.draw(batch))
        estimate = combine(1, u, 1, g, -1, g_before) if tracked else g
        x = s.mix(combine(1 - a, x, a, s.descend(x, step, z)))
        z, u, g_before = s.mix(combine(1 - a, z, a, estimate)), s.mix(estimate), g


def prox_dasa_gt(s, **parameters):
    return prox_dasa(s, **parameters, tracked=True)


def central_sgd(s, batch, step, schedule="diminishing"):
    x = s.average(s.start)
    for k in itertools.count():
        yield x
        x = s.descend(x, root_step(step, schedule, k), s.average(s.g(x, s.draw(batch))))


def _outer_steps(s, x, average, ahead, batch, step, local_steps, outer_step, outer_momentum):
    delta = s.zeros()
    while True:
        yield x
        theta = x
        for _ in range(local_steps):
            theta = s.descend(theta, step, s.g(theta, s.draw(batch)))
        pull = combine(1, average(theta), -1, x)
        delta = combine(outer_momentum, delta, 1, pull)  # as torch.optim.SGD keeps it
        move = combine(1, pull, outer_momentum, delta) if ahead else delta
        x = combine(1, x, outer_step, move)


def noloco(s, optimizer, outer_step=0.7, outer_momentum=0.5, **local):
    outer = {"outer_step": outer_step, "outer_momentum": outer_momentum}
    return _outer_steps(s, s.start, s.mix, False, **local, **outer)


def diloco(s, optimizer, outer_step=0.7, outer_momentum=0.9, outer_nesterov=True, **local):
    outer = {"outer_step": outer_step, "outer_momentum": outer_momentum}
    return _outer_steps(s, s.average(s.start), s.average, outer_nesterov, **local, **outer)


def central_storm(s, batch, step, k0=2):
    alphas, betas = diminishing(step, k0)
    x = s.average(s.start)
    d = s.average(s.g(x, s.draw(batch)))
    for k in itertools.count():
        yield x
        x, x_before = s.descend(x, alphas(k), d), x
        d = s.average(recursive(s, batch, 1 - betas(k), d, x, x_before))


def iterates(s, kind, rounds=None, loss_scale=1.0, clip=math.inf, **parameters):
    rounds = rounds or ("auto" if "lipschitz" in parameters else 1)
    s.rounds = math.ceil(2 / math.sqrt(1 - s.rho)) if rounds == "auto" else rounds
    s.loss_scale = loss_scale
    s.clip = clip
    return globals()[kind.replace("-", "_")](s, **parameters)
