"""Path following on random problems, with each gap recomputed here."""

import warnings

import numpy as np
from _measure import finish, spread, target

import hilbertvi as hv
from hilbertvi.catalogue import PROBLEMS

network, game = PROBLEMS["random-network"].build, PROBLEMS["three-player-game"].build
SIZES = (3, 6, 12, 25, 50, 100, 200, 400, 800)
PUBLISHED = {
    "kkt": (331, 362, 372, 390, 437, 438, 539, 655, 645),
    "barrier": (347, 379, 389, 402, 440, 431, 539, 640, 667),
}


def oscillating(n, seed):
    rng, H = np.random.default_rng(seed), hv.Euclidean(n)
    waves, phases = 20 * rng.standard_normal((n, n)), rng.uniform(0, 2 * np.pi, n)
    F = hv.Operator(H, lambda x: H.vector(np.sin(waves @ x.coefficients + phases)), monotone=False)
    return hv.VariationalInequality(F, hv.Simplex(H))


def family(label, build, n, method=None, players=1):
    """Each run starts uniformly at random. Returns the mean number of Jacobians."""
    counts, failures = [], 0
    for seed in range(100 if n <= 100 else 10):
        problem, start = build(n, seed), np.random.default_rng([seed, 1]).dirichlet(np.ones(n), players).ravel()
        result = hv.solve(problem, method, start=start)
        last = result.solution
        x, F = (v.coefficients.reshape(players, n) for v in (last, problem.operator(last)))
        gap = ((x * F).sum(axis=1) - F.min(axis=1)).max()
        feasible = x.min() >= 0 and np.allclose(x.sum(axis=1), 1, rtol=0, atol=1e-12)
        failures += not (feasible and gap <= 1e-5 and result.converged)
        counts.append(result.details.get("jacobians_to_gap", result.details["jacobians"]))
    target(f"{label}, n = {n}: failures of {len(counts)}, with {np.mean(counts):.0f} Jacobians on average", failures, 0)
    return np.mean(counts)


if __name__ == "__main__":
    warnings.simplefilter("ignore", hv.ConvergenceWarning)
    problems = (PROBLEMS["crowd"].build(hv.interval_mesh(n, grading=2)) for n in (32, 64, 128, 256, 512, 1024))
    steps = [hv.solve(problem).iterations for problem in problems]
    target(f"crowd: spread of the steps {steps}", spread(steps), 1.5)
    for n in (3, 12, 50):
        family("first layer times 20", lambda n, seed: network(n, seed, gain=20), n)
    for n in (3, 6, 12):
        family("oscillating", oscillating, n)
    for n in (2, 4, 8):
        family("three players", game, n, players=3)
    target("default: most Jacobians on average", max(family("default", network, n) for n in SIZES), 100)
    for corrector, published in PUBLISHED.items():
        method = hv.BundlePathFollowing(corrector=corrector, gap=1e-5)
        ratios = np.array([family(corrector, network, n, method) for n in SIZES]) / published
        target(f"{corrector}: largest factor from the paper's counts", max(ratios.max(), 1 / ratios.min()), 1.5)
    finish()
