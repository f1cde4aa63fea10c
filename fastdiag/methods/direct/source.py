"""A need's answer for each function, from the factors of A shifted to that function's pole."""

import numpy as np
import scipy.sparse as sp

from fastdiag.approximation.dense import check_promise
from fastdiag.core.limits import EPS
from fastdiag.factorization import pivoting
from fastdiag.factorization.factor import known
from fastdiag.factorization.inverse import Answer, Inverse
from fastdiag.factorization.nullspace import null_space
from fastdiag.factorization.system import System
from fastdiag.factorization.tree import Tree
from fastdiag.methods.factorising import Reading
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem
from fastdiag.scalar.function import Function


def outcome(problem: Problem, tree: Tree) -> Outcome:
    sources = [_Source(problem, function) for function in problem.functions]
    answers = [source.answer(tree) for source in sources]
    return with_cause(problem, _outcome(problem, answers).but(info=sources[0].info))


def with_cause(problem: Problem, found: Outcome) -> Outcome:
    final = problem.reduced(found)
    if problem.accepts(found) or (final.scale <= 10 * final.error).all():
        return found
    return found.but(
        cause=f"the condition of A and rounding set this floor; {problem.advice(final)}"
    )


def _outcome(problem: Problem, answers: list[Answer]) -> Outcome:
    values, errors, scales, kinds, _ = zip(*answers, strict=True)
    value = [sp.csr_array(values[0])] if problem.need.everything else np.array(values)
    kind = "estimate" if "estimate" in kinds else "bound"
    return Outcome(value, np.array(errors, float), np.array(scales, float), kind, None)


class _Source:
    def __init__(self, problem: Problem, function: Function) -> None:
        self._problem, self._function, self._need = problem, function, problem.need
        self.info: dict[str, float] = {}

    def answer(self, tree: Tree) -> Answer:
        matrix, options, function = self._problem.matrix, self._problem.options, self._function
        definite = function.logarithm and self._need.summed and matrix.hermitian
        given = matrix.shared(known)
        if options.spectrum:
            check_promise(options.spectrum, matrix.diagonal.real, matrix.defect)
        null = given.inverse.system.null if given and options.null is None else None
        missed = None  # a null space at the rounding of a narrow dtype, which a Factor keeps
        if given and function.pseudo and not null and matrix.eps > EPS:
            missed = null_space(matrix, options.null)
        if given and options.null is None and not function.poles[0] and not missed:
            if null and not function.pseudo:
                raise pivoting.singular(System(matrix), int(null.rows[0]), definite)
            own = given.inverse
            if not definite or own.positive:
                answer, miss = self._use(own)
                if not miss or own.triangles.calm:
                    return answer
        null = null or missed or null_space(matrix, options.null) if function.pseudo else None
        system = System(matrix, function.poles[0], options.spectrum, null)
        if function.logarithm and system.floor:  # a bound is to be had without keeping the factors
            answer = pivoting.best(system, tree, self._use_once, options, definite, False)
            if self._accepts(answer):
                return answer
        return pivoting.best(system, tree, self._use, options, definite)

    def _use_once(self, inverse: Inverse) -> tuple[Answer, float]:
        return self._use(inverse)[0], 0.0

    def _use(self, inverse: Inverse) -> tuple[Answer, float]:
        self.info = {"fill": inverse.triangles.size}
        if inverse.system.null:
            self.info["nullity"] = len(inverse.system.null.rows)
        reading = Reading(inverse, self._need, self._problem.options, self._accepts)
        if self._need.signed:
            sign = inverse.sign()
            self.info |= {"sign_real": sign.real, "sign_imag": sign.imag}
        if self._need.with_determinant and inverse.positive:
            tolerance = self._problem.tolerance
            found = inverse.log_modulus(lambda one: bool(one.error <= tolerance(np.abs(one.value))))
            self.info |= {"value": np.float64(found.value), "value_error": float(found.error)}
        answer = reading.log_modulus() if self._function.logarithm else reading.answer()
        miss = 0.0 if self._accepts(answer) else np.nan_to_num(answer.error, nan=np.inf)
        return self._scaled(answer), miss

    def _scaled(self, answer: Answer) -> Answer:
        residue = self._function.residue or 1.0
        if residue == 1:
            return answer
        size = abs(residue)
        return Answer(answer.value * residue, answer.error * size, answer.scale * size, answer.kind)

    def _accepts(self, answer: Answer) -> bool:
        return self._problem.accepts(_outcome(self._problem, [self._scaled(answer)]))
