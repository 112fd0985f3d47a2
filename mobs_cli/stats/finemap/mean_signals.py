"""Find a window's independent effects on the mean, by stepwise selection and a search for missed pairs.

Two linked variants with opposite effects mask each other. A third variant that tags the haplotype where they
differ then beats both, and once it is in the model neither can get in alone. So signals are also exchanged
for the best pair of variants, which is found from a few anchors, each tried with every other variant.
"""

from itertools import combinations

import numpy as np

from mobs_cli.stats.finemap.conditional import Conditioned, WindowDesign
from mobs_cli.stats.finemap.credible_sets import log_sum_exp, mean_log_factors
from mobs_cli.stats.finemap.stepwise import Model, ResidualNull, Signal, leads, once, select, settle

MOST_SIGNALS = 10
SPARE_FREEDOM = 10
"""The signals must leave so many degrees of freedom."""
CANDIDATES, ANCHORS, SAME_ANCHOR = 192, 12, 0.7
"""Anchors are the best of the best candidates, passing over any with this r² to a better one."""
CLOSEST_PAIR = 0.9
"""Above this r², two variants differ in so few samples that their contrast is mostly outliers."""
LINKED, FEW = 0.02, 3
"""Of more signals than these few, only two with this r² are exchanged together."""
MOST_EXCHANGES = 4
UNTESTED = -100.0  # for the log odds of a variant that is conditioned on
PARTNERS = 48
"""A credible set averages over so many of another signal's likeliest causes."""


class MeanSignals:
    """Searches one response for signals, and keeps each scan that it makes."""

    def __init__(
        self, design: WindowDesign, y: np.ndarray, null: ResidualNull, lead_prior: np.ndarray
    ) -> None:
        """Take normal scores `y`, and each pattern's ln weight in the choice of a lead."""
        self.design, self._null, self._lead_prior = design, null, lead_prior
        self._response = design.project(y[None])
        self.most = int(np.clip((design.covariates.freedom - SPARE_FREEDOM) // 2, 1, MOST_SIGNALS))

    @once
    def _given(self, variants: tuple[int, ...]) -> Conditioned:
        return Conditioned(self.design, variants)

    @once
    def _scan(self, given: tuple[int, ...]) -> tuple[Signal | None, np.ndarray]:
        window = self._given(given)
        shares = window.shares(self._response)[..., 0]
        squares = np.stack([window.additive, window.dominant])
        variances = np.maximum(self.design.whole[::2], 1e-30) / self.design.samples
        information = np.where(np.isfinite(squares), squares / variances, 0)
        factors = np.where(window.tested, mean_log_factors(shares, information, window.freedom), -np.inf)
        if not window.tested.any() or window.freedom < 2:
            return None, factors
        scores = 0.5 * window.freedom * shares
        by_test = {"mean": scores[0], "dominance": scores.sum(axis=0)}
        log_p = {name: self._null.log_p(name, values) for name, values in by_test.items()}
        lead = int(np.argmax(np.round(factors + self._lead_prior, 4)))
        # Dominance is a signal's kind only where it clearly adds to the ALT count: chi-square over 10.
        kind = "dominance" if scores[1, lead] > 5 else "mean"
        return Signal(lead, kind, self._null.p_signal(log_p)), factors

    def test(self, given: tuple[int, ...]) -> Signal | None:
        return self._scan(given)[0]

    def p_signal(self, given: tuple[int, ...] = ()) -> float:
        return best.p if (best := self.test(given)) else 1.0

    def log_factors(self, given: tuple[int, ...]) -> np.ndarray:
        return self._scan(given)[1]

    def residuals(self, model: Model) -> np.ndarray:
        y, columns = self._response.rows[0], self._given(leads(model)).columns
        return y - columns @ y @ columns

    def marginal(self) -> tuple[int, np.ndarray]:
        """Return the degrees of freedom, and each pattern's additive partial r², with no signal removed."""
        window = self._given(())
        return window.freedom, window.shares(self._response)[0, :, 0]

    @once
    def _candidates(self, given: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Order the best single variants by their best pairs with each other, and say which are unlinked."""
        window = self._given(given)
        best = np.argsort(-self.log_factors(given), kind="stable")[:CANDIDATES]
        best = best[window.tested[best]]
        shares, linkage = window.pair_shares(self._response, best, best)
        order = np.argsort(-np.where(linkage > CLOSEST_PAIR, 0, shares).max(axis=1, initial=0), kind="stable")
        return best[order], linkage[np.ix_(order, order)] < SAME_ANCHOR

    def _anchors(self, given: tuple[int, ...]) -> np.ndarray:
        best, apart = self._candidates(given)
        chosen, free = list[int](), np.ones(len(best), bool)
        while len(chosen) < ANCHORS and free.any():
            chosen.append(int(free.argmax()))
            free &= apart[chosen[-1]]
        return best[chosen]

    def _exchange(self, model: Model, out: tuple[int, ...]) -> tuple[float, Model]:
        """Put the best pair in place of the signals at `out`, and return the gain in fit and that model."""
        kept = tuple(signal for place, signal in enumerate(model) if place not in out)
        window, old = self._given(leads(kept)), [model[place].variant for place in out]
        anchors = np.append(np.array(old[:1], np.intp), self._anchors(leads(kept)))
        if not len(anchors):
            return 0.0, model
        shares, linkage = window.pair_shares(self._response, anchors)
        before = shares[0, old[-1]] if old else 0.0  # a variant paired with itself adds nothing
        shares[(linkage > CLOSEST_PAIR) | ~window.tested] = 0
        if len(old) == 1:  # a pair that keeps this signal is the forward step's to find
            same = linkage[0] > SAME_ANCHOR
            shares[same[anchors, None] | same] = 0
        row, second = np.unravel_index(shares.argmax(), shares.shape)
        fit = window.freedom * np.log(max(1 - before, 1e-6) / max(1 - shares[row, second], 1e-6))
        # The best of V null variants gains about 2 ln V: Foster and George's risk inflation criterion.
        # A pair in place of one signal must be linked to it, and so is chosen from far fewer.
        penalty = np.log(max(shares.shape[1], 20)) * (4, 1.5, 0)[len(out)]
        pair = (Signal(int(variant), "mean", 1.0) for variant in (anchors[row], second))
        return float(fit - penalty), (*kept, *pair)

    def _linkage(self, one: Signal, other: Signal) -> float:
        first, second = (self.design.variant(signal.variant).rows[0] for signal in (one, other))
        return float((first @ second) ** 2 / ((first @ first) * (second @ second)))

    def search(self, level: float) -> Model:
        """Find the signals that each pass `level` given the others."""
        model = select(self.test, level, self.most)
        seen = {leads(model)}
        for _ in range(MOST_EXCHANGES):
            places = [place for place, signal in enumerate(model) if signal.kind == "mean"]
            outs: list[tuple[int, ...]] = [
                (one, other)
                for one, other in combinations(places, 2)
                if len(places) <= FEW or self._linkage(model[one], model[other]) > LINKED
            ]
            outs += [(), *((place,) for place in places)]
            tried = [self._exchange(model, out) for out in outs if len(model) - len(out) + 2 <= self.most]
            gain, proposal = max(tried, key=lambda pair: pair[0], default=(0.0, model))
            if gain < 1:
                break
            proposal = select(self.test, level, self.most, settle(self.test, proposal, level))
            if leads(proposal) in seen:
                break
            model = proposal
            seen.add(leads(model))
        return model

    def signal_log_factors(self, model: Model, place: int) -> np.ndarray:
        """Return each pattern's ln Bayes factor for causing one signal of `model`, given the others.

        Taking a linked signal's lead for its cause would make the set too sure of itself, so this averages
        over that signal's likeliest causes, and over the best pairs of other variants, by how well each fits.
        The factors are scaled so that the signal as a whole keeps its support given the others' leads.
        """
        log_weights, factors = self._null.log_weights, self.log_factors(leads(model, place))
        log_odds = factors + log_weights
        alike = ("mean", model[place].member)
        others = [at for at, other in enumerate(model) if at != place and (other.kind, other.member) == alike]
        partner = max(others, key=lambda other: self._linkage(model[place], model[other]), default=None)
        if partner is None or model[place].kind != "mean":
            return factors
        theirs = self.log_factors(leads(model, partner)) + log_weights
        rest = leads([s for at, s in enumerate(model) if at not in (place, partner)])
        causes = np.argsort(-theirs, kind="stable")[:PARTNERS]
        causes = np.union1d(causes[theirs[causes] > theirs.max() - 15], self._candidates(rest)[0][:PARTNERS])
        window = self._given(rest)
        shares, linkage = window.pair_shares(self._response, causes)
        joint = -0.5 * window.freedom * np.log1p(-np.minimum(shares.astype(float), 1 - 1e-6))
        joint += log_weights[causes, None] + log_weights - 0.5 * np.log(np.maximum(1 - linkage, 0.05))
        # A pair counts once, with the variant that is more like this signal than the other as its cause.
        likeness = np.maximum(log_odds, UNTESTED) - np.maximum(theirs, UNTESTED)
        joint[(linkage > 0.999) | ~window.tested | (likeness <= likeness[causes, None])] = -np.inf
        peaks = joint.max(axis=0)
        if not (possible := np.isfinite(peaks)).any():
            return factors
        peaks[possible] += np.log(np.exp(joint[:, possible] - peaks[possible]).sum(axis=0))
        return peaks - log_sum_exp(peaks) + log_sum_exp(log_odds) - log_weights
