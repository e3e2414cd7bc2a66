"""The `constraints` and `terminal` sections of a problem file."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rmpc_ros.arrays import Array
from rmpc_ros.problem import capacity
from rmpc_ros.problem.errors import quote
from rmpc_ros.problem.model import AffineMatrix, Model
from rmpc_ros.problem.names import Names
from rmpc_ros.problem.reading.by_name import by_step, listed, refuse_inputs, tabled
from rmpc_ros.problem.reading.entry import Entry
from rmpc_ros.problem.reading.sections.outputs import StatedOutput
from rmpc_ros.problem.reading.values import Reader


@dataclass(frozen=True, eq=False)
class StatedLimit:
    """lower ≤ C x + Du u + Dp p + Dw w ≤ upper, as stated. Each matrix has one row."""

    name: str
    C: AffineMatrix
    Du: AffineMatrix
    Dp: Array  # on the blocks of `model.uncertainty`
    Dw: Array
    lower: Array  # (N + 1,)
    upper: Array
    staged: bool = True  # holds at steps 0 … N−1
    final: bool = True  # holds at step N


class LimitReader:
    """Reads the limit rows of one plant."""

    def __init__(
        self, reader: Reader, model: Model, names: Names, outputs: Mapping[str, StatedOutput]
    ) -> None:
        self._reader, self._model, self._names, self._outputs = reader, model, names, outputs
        self._states, self._inputs = states, inputs = names.states, names.inputs
        self._taken = {*states, *inputs, *outputs}
        self._horizon = len(model.bound)
        self._blank = StatedLimit(
            name="",
            C=AffineMatrix(np.zeros((1, len(states)))),
            Du=AffineMatrix(np.zeros((1, len(inputs)))),
            Dp=np.zeros((1, model.Bp.shape[1])),
            Dw=np.zeros((1, model.Bw.shape[1])),
            lower=np.full(self._horizon + 1, -np.inf),
            upper=np.full(self._horizon + 1, np.inf),
        )

    def constraints(self, entry: Entry) -> list[StatedLimit]:
        """The bounded states and outputs, the bounded inputs, then the linear rows."""
        fields = entry.fields(optional=["state", "input", "linear", "rate", "soft"])
        rows = []
        if "state" in fields:
            rows += self._box(fields["state"], "state")
        if "input" in fields:
            rows += self._box(fields["input"], "input")
        if "linear" in fields:
            items = fields["linear"].items(capacity.ROWS)
            rows += [self._linear(item, number) for number, item in enumerate(items, 1)]
        return rows

    def polytope(self, entry: Entry) -> list[StatedLimit]:
        """The rows of H x_N + uncertainty p_N ≤ h."""
        fields = entry.fields(["H", "h"], ["uncertainty"])
        H = self._reader.affine_matrix(
            tabled(fields["H"], columns=self._states), None, len(self._states), "one for each state"
        )
        count = len(H.nominal)
        h = self._reader.each(fields["h"], count, "one for each row of H")
        Dp = np.zeros((count, self._model.Bp.shape[1]))
        if "uncertainty" in fields:
            require_channel(fields, "uncertainty", self._model)
            Dp = self._reader.matrix(
                fields["uncertainty"], count, Dp.shape[1], "rows of H × rows of Δ"
            )
        return [
            replace(
                self._blank,
                name=replace(entry, value=f"terminal_{i + 1}").new_name(self._taken),
                C=AffineMatrix(H.nominal[[i]], {k: slope[[i]] for k, slope in H.slopes.items()}),
                Dp=Dp[[i]],
                upper=np.full(self._horizon + 1, h[i]),
                staged=False,
            )
            for i in range(count)
        ]

    def _box(self, entry: Entry, kind: str) -> list[StatedLimit]:
        of_states = kind == "state"
        listed_names = self._states if of_states else self._inputs
        names = self._names.measures if of_states else self._inputs
        fields = entry.fields(optional=["min", "max"])
        for side in fields.values() if of_states else ():
            refuse_inputs(side, self._names)
        lower, upper = self._bounds(
            entry, fields, names, of_states, f"one for each {kind}", len(listed_names)
        )
        rows = []
        for i in np.flatnonzero((np.isfinite(lower) | np.isfinite(upper)).any(axis=0)):
            row = replace(self._blank, name=names[i], lower=lower[:, i], upper=upper[:, i])
            if row.name in self._outputs:
                rows.append(self._on_output(row))
            else:
                unit = AffineMatrix(np.eye(len(listed_names))[[i]])
                rows.append(
                    replace(row, C=unit) if of_states else replace(row, Du=unit, final=False)
                )
        return rows

    def _on_output(self, row: StatedLimit) -> StatedLimit:
        output = self._outputs[row.name]
        self._reader.terms.update(output.terms)
        lower, upper = row.lower - output.offset, row.upper - output.offset
        final = not output.reads_input
        return replace(row, C=output.C, Du=output.Du, lower=lower, upper=upper, final=final)

    def _linear(self, entry: Entry, number: int) -> StatedLimit:
        fields = entry.fields(
            optional=["name", "state", "input", "uncertainty", "disturbance", "min", "max"]
        )
        name = fields.get("name", replace(entry, value=f"linear_{number}")).new_name(self._taken)

        def affine(key: str, zero: AffineMatrix) -> AffineMatrix:
            if key not in fields:
                return zero
            row = listed(fields[key], self._states if key == "state" else self._inputs)
            return self._reader.affine_row(row, zero.nominal.size, f"one for each {key}")

        def constant(key: str, zero: Array, matrix: str) -> Array:
            if key not in fields:
                return zero
            require_channel(fields, key, self._model)
            meaning = f"one for each column of {matrix}"
            return self._reader.vector(fields[key], zero.size, meaning)[None]

        C, Du = affine("state", self._blank.C), affine("input", self._blank.Du)
        Dp = constant("uncertainty", self._blank.Dp, "Bp")
        Dw = constant("disturbance", self._blank.Dw, "Bw")
        has_input = bool(Du.nominal.any() or Du.slopes)
        if not (C.nominal.any() or C.slopes or has_input or Dp.any()):
            entry.fail("expected a non-zero coefficient under state, input or uncertainty")
        if not fields.keys() & {"min", "max"}:
            entry.fail("expected min, max or both")
        final = not (has_input or Dw.any() or self._reads_input_through_delta(Dp))
        lower, upper = self._bounds(entry, fields, (name,), final, "the limit")
        return StatedLimit(name, C, Du, Dp, Dw, lower[:, 0], upper[:, 0], final=final)

    def _reads_input_through_delta(self, Dp: Array) -> bool:
        for block, p, q in self._model.block_slices():
            left, right = Dp[:, p], self._model.Dqu[q]
            if (left @ right).any() if block.kind == "scalar" else left.any() and right.any():
                return True
        return False

    def _bounds(
        self,
        entry: Entry,
        fields: dict[str, Entry],
        names: tuple[str, ...],
        final: bool,
        meaning: str,
        in_a_list: int = 0,
    ) -> tuple[Array, Array]:
        """Return the sides of each name. With `in_a_list`, a list covers only so many of them."""
        steps = self._horizon + final
        for key, blank in entry.mapping().items():
            if key in ("min", "max") and blank.value is None:
                blank.fail("expected a limit, found nothing; for no limit, leave the key out")
        schedule = partial(self._reader.schedule, infinite=True)
        shape = (self._horizon + 1, len(names))
        lower, upper = np.full(shape, -np.inf), np.full(shape, np.inf)
        for key, side in (("min", lower), ("max", upper)):
            if key not in fields:
                continue
            items = by_step(fields[key], names, steps) if in_a_list else None
            if items is None:
                size = in_a_list or len(names)
                side[:steps, :size] = schedule(fields[key], steps, size, meaning)
            for name, item in (items or {}).items():
                side[:steps, [names.index(name)]] = schedule(item, steps, 1, "the limit")
        for step, i in np.argwhere(lower >= upper)[:1]:
            when = f" at step {step}" if step else ""
            entry.fail(
                f"crossed limits for {quote(names[i])}{when}: expected min below max, "
                f"found min {lower[step, i]:g} and max {upper[step, i]:g}"
            )
        return lower, upper


def require_channel(fields: dict[str, Entry], key: str, model: Model) -> None:
    """Refuse coefficients on an `uncertainty` or a `disturbance` that the model does not have."""
    if not (model.Bp if key == "uncertainty" else model.Bw).shape[1]:
        fields[key].fail(f"expected a model.{key} section for these coefficients to act on")
