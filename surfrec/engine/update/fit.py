"""The rounds of an update: solve, then reweight the data and learn what was left open."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surfrec._arrays import FloatArray
from surfrec._progress import stage
from surfrec.engine.basis.model import Model, pyramid_for, suitable_degree
from surfrec.engine.basis.octaves import LEVELS, spectrum_of
from surfrec.engine.basis.pyramid import CUBIC
from surfrec.engine.knowledge.data_factor import Knowledge, row_sums
from surfrec.engine.learn.debiasing import debias
from surfrec.engine.learn.newton import Family, FreeOctaves, Parametric, newton_step
from surfrec.engine.posterior.solution import Posterior, System
from surfrec.engine.update.data_terms import Misfit, Term
from surfrec.errors import InputError
from surfrec.evidence import Evidence
from surfrec.grid import Grid
from surfrec.priors import Auto, Prior

_MOST_ROUNDS = 12
_REWEIGHTING_ROUNDS = 5
_ROUGHNESS_ROUNDS = 2
_STEEPEST = 6.0  # the growth of power per octave below what data resolve; terrain has 4 to 10
_TAIL_ROUNDS = 2
_CONVERGED = 0.2  # log likelihood left to gain; or, of many data, this share of their number:
_CONVERGED_PER_DATUM = 1e-3
_CUBIC_POWER = np.array([1.1] + [1.6] * (LEVELS - 1))  # over quadratic power, for the same variogram


class Fit:
    """New evidence on top of a model and earlier knowledge."""

    def __init__(self, grid: Grid, model: Model, knowledge: Knowledge, evidence: Sequence[Evidence]) -> None:
        self.grid, self.model, self.knowledge = grid, _with_jumps(model, evidence), knowledge
        self.terms = [Term(each, self.model) for each in evidence]
        self.errors: dict[str, float] = {}
        self.posterior: Posterior | None = None  # the last solve, while it is still current
        self.misfits: list[Misfit] = []  # of the last solve
        self._system: System | None = None
        self._cubic = True  # whether the spline may still change
        self._tails = True  # whether tails may be learned yet

    def learn(self, prior: Prior | Auto, *, cubic: bool = True, debiased: bool = True) -> Prior:
        """Learn what the prior leaves open. The model must come from `first_guess`."""
        self._cubic = cubic
        with stage("learning the prior"):
            if isinstance(prior, Auto):
                return self._learn_octaves(prior)
            family = Parametric(prior, self.model.pyramid, self.grid, self.model.power)
            self._converge(family, strictly=debiased)
            if not debiased:
                return family.prior()
            if self._switch_degree():
                family.pyramid = self.model.pyramid
            errors = self._converge(family, strictly=True)
            posterior, misfits = self.solve()
            change, widening = debias(family, self.grid, posterior, self.terms, misfits)
            learned, errors, self.posterior = family.prior(change), errors * widening, posterior
            self.errors = {name: getattr(learned, name) * float(errors[k]) for k, name in enumerate(prior.unknown)}
            return learned

    def settle(self) -> None:
        """Fix the noise, the offsets and the weights of outliers under the model as it stands."""
        if any(term.evidence.learn_noise for term in self.terms):
            with stage("learning the noise"):
                self._converge(None)
        elif any(term.is_robust or term.evidence.learn_offset for term in self.terms):
            with stage("solving"):
                for _ in range(_REWEIGHTING_ROUNDS):
                    posterior, misfits = self.solve()
                    if not self._refine(posterior, misfits):
                        self.posterior = posterior
                        break

    def solve(self) -> tuple[Posterior, list[Misfit]]:
        if self._system is None:
            blocks = [term.rows for term in self.terms]
            self._system = System(self.model.pyramid, self.knowledge, blocks, self.grid.inside)
        variances = [term.variances(self.model) for term in self.terms]
        posterior = self._system.solve(
            self.model, [t.values for t in self.terms], [1 / total for total, _ in variances]
        )
        misfits = []
        for index, (term, (total, ordinary)) in enumerate(zip(self.terms, variances, strict=True)):
            mean, variance = posterior.block(index)
            misfits.append(Misfit(term.values - mean, variance, total, term.noise_variance() / total, ordinary))
        self.misfits = misfits
        return posterior, misfits

    def weights(self) -> list[FloatArray]:
        """The inverse noise variances with which the terms are stored."""
        if self.posterior:
            return [1 / misfit.total for misfit in self.misfits]
        return [1 / term.variances(self.model)[0] for term in self.terms]

    def _learn_octaves(self, prior: Auto) -> Prior:
        from surfrec.engine.learn.roughness import learn_roughness

        self._tails = not prior.local  # until local roughness is known, rough ground would pass for outliers
        self._converge(FreeOctaves(self.model.power))
        if self._switch_degree():
            self._converge(FreeOctaves(self.model.power))
        self._extend_below_data()
        for done in range(_ROUGHNESS_ROUNDS + _TAIL_ROUNDS if prior.local else 0):
            self._tails = done >= _ROUGHNESS_ROUNDS
            if self._tails and not any(term.is_robust for term in self.terms):
                break
            posterior, misfits = self.solve()
            if not self._refine(posterior, misfits) and self._tails:
                self.posterior = posterior
                break
            self.model = learn_roughness(posterior)
            del posterior
        return spectrum_of(self.model.power, self.model.pyramid, self.grid.spacing, prior.aspect)

    def _extend_below_data(self) -> None:
        """Averages say little of the octaves within them, and too little power there would make sigma too small."""
        footprint = min(term.evidence.rows.nnz / len(term.values) for term in self.terms) ** 0.5
        power = self.model.power.copy()
        for level in reversed(range(int(np.log2(footprint) + 0.2) if footprint > 2.5 else 0)):
            power[level] = max(power[level], power[level + 1] / (_STEEPEST if level else 2 * _STEEPEST))
        self.model = replace(self.model, power=power)

    def _converge(self, family: Family | None, *, strictly: bool = False) -> FloatArray:
        count = sum(len(term.values) for term in self.terms) or np.count_nonzero(self.knowledge.sums)
        enough = _CONVERGED / 10 if strictly else max(_CONVERGED, _CONVERGED_PER_DATUM * count)
        for done in range(_MOST_ROUNDS):
            if family:
                self.model = replace(self.model, power=family.power())
            posterior, misfits = self.solve()
            if self._move_offsets(posterior, misfits) and not done:
                continue  # the residuals were those of unaligned data
            step = newton_step(posterior, family, self.terms, misfits)
            changed = self._reweight(misfits)
            del posterior
            if step.gain < enough and not (changed and done < (_REWEIGHTING_ROUNDS if self._tails else 2)):
                break
        if family:
            self.model = replace(self.model, power=family.power())
        return step.errors

    def _switch_degree(self) -> bool:
        """Move to the cubic spline if the surface has turned out smooth and has gaps to fill."""
        power, pyramid = self.model.power, self.model.pyramid
        seen = self.knowledge.informed()[: pyramid.cells]
        for term in self.terms:
            seen[term.evidence.rows.indices] = True
        has_gaps = np.count_nonzero(seen) < 0.98 * np.count_nonzero(self.grid.inside)
        smooth = suitable_degree((power[4] / power[1]) ** (1 / 3), self.grid) == CUBIC
        if not (self._cubic and smooth and has_gaps) or pyramid.cuts is not None or self.knowledge.informed().any():
            return False
        self.model = Model(replace(pyramid, degree=CUBIC), power * _CUBIC_POWER)
        self.knowledge, self._system = Knowledge.none(self.model.pyramid.size), None
        for term in self.terms:
            term.attach(self.model)
        return True

    def _refine(self, posterior: Posterior, misfits: list[Misfit]) -> bool:
        return self._move_offsets(posterior, misfits) or self._reweight(misfits)

    def _reweight(self, misfits: list[Misfit]) -> bool:
        pairs = zip(self.terms, misfits, strict=True)
        return sum(term.reweight(fit, self.grid.shape, tails=self._tails) for term, fit in pairs) > 0

    def _move_offsets(self, posterior: Posterior, misfits: list[Misfit]) -> bool:
        """Generalized least squares for the unknown constants. True if one moved noticeably."""
        free = [(term, fit) for term, fit in zip(self.terms, misfits, strict=True) if term.evidence.learn_offset]
        if not free:
            return False
        if len(free) == len(self.terms) and not self.knowledge.sums.any():
            raise InputError("a vertical offset can be learned only against other data. Leave one source fixed.")
        forces = np.array([term.rows.T @ (1 / fit.total) for term, fit in free])
        own = np.diag([np.sum(1 / fit.total) for _, fit in free])
        covariance = np.linalg.inv(own - forces @ np.column_stack([posterior.respond(force) for force in forces]))
        steps = covariance @ [np.sum(fit.residual / fit.total) for _, fit in free]
        for (term, _), step, variance in zip(free, steps, np.diag(covariance), strict=True):
            term.offset, term.offset_variance = term.offset + float(step), float(variance)
        return bool((steps**2 > 0.01 * np.diag(covariance)).any())


def first_guess(grid: Grid, aspect: float, evidence: Sequence[Evidence]) -> Model:
    """An exponential prior of unbounded length, at the scale of the data."""
    scales, sizes = [], []
    for each in evidence:
        sums = row_sums(each.rows)
        if sums.any():
            heights = each.values[sums != 0] / sums[sums != 0]
            scales.append(np.var(heights) / max(grid.shape))
            sizes.append(np.abs(heights).max())
        else:
            scales.append(np.sum(each.values**2) / np.sum(each.rows.data**2))
        if not each.learn_noise:
            scales[-1] = max(scales[-1], 1e-4 * np.min(each.noise) ** 2)
    scale = max(max(scales), (1e-7 * max(sizes, default=0)) ** 2) or 1e-14
    power = scale * 2.0 ** np.arange(LEVELS)
    power[0] *= 0.4
    return Model(pyramid_for(grid, aspect), power)


def _with_jumps(model: Model, evidence: Sequence[Evidence]) -> Model:
    for each in evidence:
        if each.jumps is not None:
            model = model.with_jumps(each.jumps)
    return model
