import numpy as np
import pytest

from gkcm.tools.solution.smoother import Links, Rows, Smoother

LINKS, STATES, WALKS, CONSTANTS = 5, 3, 4, 6  # the constants include the first node


def chain(rng, link, seen, prior_sigma=1.0):
    count, roots = len(link), rng.normal(size=(LINKS, STATES, STATES))
    transitions = np.eye(STATES) + 0.3 * rng.normal(size=roots.shape)
    links = Links(transitions, rng.normal(size=(LINKS, STATES)), roots @ roots.transpose(0, 2, 1))
    walks = 2 * STATES + 2 * rng.integers(2, size=(count, 1)) + np.arange(seen)
    table = rng.normal(size=(count, 2 * STATES + WALKS + CONSTANTS + 1))
    table[:, 2 * STATES : 2 * STATES + WALKS] = 0
    np.put_along_axis(table, walks, rng.normal(size=walks.shape), axis=1)
    steps = rng.random(walks.shape), rng.normal(size=walks.shape), rng.random(walks.shape) + 0.1
    prior = np.c_[np.eye(CONSTANTS), rng.normal(size=CONSTANTS)] / prior_sigma
    return prior, links, Rows(np.array(link, int), table, walks, *steps)


def dense(prior, links, rows):
    """Every whitened equation, over the constants, the later nodes and each row's walks. The measurements
    come last. Also each node's columns, and the log of what whitened the others."""
    first_walk = CONSTANTS + LINKS * STATES
    unit = np.eye(first_walk + rows.walks.size + 1)
    nodes = np.r_[:STATES, CONSTANTS:first_walk].reshape(-1, STATES)
    constants_and_value, equations, measured, scale = unit[np.r_[:CONSTANTS, -1]], [], [], 0.0
    for k, (transition, offset, noise) in enumerate(zip(*links, strict=True)):
        whiten = np.linalg.inv(np.linalg.cholesky(noise))
        equations += [
            *whiten @ (unit[nodes[k + 1]] - transition @ unit[nodes[k]] + offset[:, None] * unit[-1])
        ]
        scale += np.log(whiten.diagonal()).sum()
    latest, fresh = np.zeros((WALKS, len(unit))), iter(unit[first_walk:])
    for link, slopes, walks, *steps in zip(*rows, strict=True):
        for walk, kept, offset, variance in zip(walks - 2 * STATES, *steps, strict=True):
            now = next(fresh)
            equations.append((now - kept * latest[walk] + offset * unit[-1]) / np.sqrt(variance))
            latest[walk], scale = now, scale - np.log(variance) / 2
        measured.append(slopes @ np.r_[unit[nodes[link : link + 2].ravel()], latest, constants_and_value])
    return np.array([*prior @ constants_and_value, *equations, *measured]), nodes, scale


@pytest.mark.parametrize("link", [[0, 0, 1, 3, 3, 3, 3, 4, 4, 4, 4], [2] * 9])
@pytest.mark.parametrize(("seen", "prior_sigma"), [(0, 1.0), (2, 1.0), (2, 1e7)])
def test_it_agrees_with_dense_least_squares(link, seen, prior_sigma):
    problem = chain(np.random.default_rng(seen), link, seen, prior_sigma)
    smoother, (system, columns, scale) = Smoother(*problem), dense(*problem)
    slopes, values = system[:, :-1], system[:, -1]
    inverse = np.linalg.pinv(slopes)
    best, covariance = inverse @ values, inverse @ inverse.T
    residuals, smoothed = values - slopes @ best, smoother.solve()

    assert smoother.constants == pytest.approx(best[:CONSTANTS])
    assert smoother.covariance() == pytest.approx(covariance[:CONSTANTS, :CONSTANTS])
    assert smoothed.nodes == pytest.approx(best[columns])
    assert smoothed.walks.ravel() == pytest.approx(best[CONSTANTS + LINKS * STATES :])
    assert smoothed.residuals == pytest.approx(residuals[-len(link) :])
    nodes, fits = smoother.doubts()
    assert nodes == pytest.approx(np.array([covariance[np.ix_(each, each)] for each in columns]))
    assert fits == pytest.approx(np.diag(slopes @ inverse)[-len(link) :])
    expected = scale + np.linalg.slogdet(covariance)[1] / 2 - residuals @ residuals / 2
    assert smoother.log_volume - smoother.cost == pytest.approx(expected)


def test_with_no_rows_the_links_carry_the_prior():
    prior, links, rows = chain(np.random.default_rng(0), [], 0)
    nodes = Smoother(prior, links, rows).solve().nodes
    assert nodes[1] == pytest.approx(links.transitions[0] @ prior[:STATES, -1] + links.offsets[0])


def test_a_difference_known_to_a_millimetre_leaves_a_sum_as_vague_as_its_prior():
    links = Links(np.ones((1, 1, 1)), np.zeros((1, 1)), np.ones((1, 1, 1)))
    none, table = np.zeros((1, 0)), np.array([[-1e3, 0, 0, 1e3, 5e3]])
    rows = Rows(np.zeros(1, int), table, none.astype(int), none, none, none)
    smoother = Smoother(np.eye(2, 3) / 1e5, links, rows)
    assert smoother.constants == pytest.approx([-2.5, 2.5])
    assert smoother.covariance().sum() == pytest.approx(2e10)
