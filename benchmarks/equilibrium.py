"""Counterfactuals in general equilibrium: their intervals' coverage, and their speed."""

from functools import partial

from timing import medians

import dyadic_dml
from dyadic_dml import datasets

NODES = ("exporter", "importer")
EFFECTS = "exporter^year + importer^year + exporter^importer"
ASSUMED = {"elasticity": 4, "at": {"year": 2004}}
TRUE_EFFECTS = {"rta": 0.5, "x1": 0.3, "x2": 0.3}


class World:
    """A panel of 60 countries in which all agreements and their provisions end."""

    def __init__(self, panel, regressors):
        formula = f"trade ~ {' + '.join(regressors)} | {EFFECTS}"
        self.model = dyadic_dml.dyadic_poisson(formula, panel, NODES)
        self.ended = panel.assign(**dict.fromkeys(regressors, 0))
        known = panel.assign(effect=sum(TRUE_EFFECTS[name] * panel[name] for name in regressors))
        fit = dyadic_dml.dyadic_poisson(f"trade ~ 1 | {EFFECTS}", known, NODES, offset="effect")
        fit = fit.fit(cov_type="pair")
        self.truth = fit.counterfactual(known.assign(effect=0.0), **ASSUMED).welfare.params

    def fit(self, rng, progress, **options):
        return self.model.fit(**options).counterfactual(self.ended, **ASSUMED).welfare, self.truth


def build_world(n_provisions, rng):
    panel = datasets.make_gravity(n_controls=n_provisions, rng=rng)
    return World(panel, list(TRUE_EFFECTS)[: 1 + n_provisions])


def measure_welfare(fitted):
    """Estimate, error and cover for the country that truly loses most, in units of its loss."""
    welfare, truth = fitted
    country, loss = truth.idxmin(), truth.min()
    low, high = welfare.conf_int().loc[country]
    return [welfare.params[country] / loss, welfare.bse[country] / -loss, low <= loss <= high]


def bench_equilibrium():
    for n_countries in (69, 200):
        panel = datasets.make_gravity(n_countries)
        fit = dyadic_dml.dyadic_poisson(f"trade ~ rta | {EFFECTS}", panel, NODES).fit()
        solve = partial(fit.counterfactual, panel.assign(rta=0), **ASSUMED)
        seconds = medians({"solve": solve}, 3)["solve"]
        print(
            f"Counterfactual with intervals, {n_countries} countries: {seconds:.1f} s", flush=True
        )
