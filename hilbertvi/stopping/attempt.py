"""One method's go at a problem, from the start to its ending."""

from __future__ import annotations

from collections.abc import Iterator

from hilbertvi.certificates import certificate_for
from hilbertvi.progress import Progress
from hilbertvi.result import Status
from hilbertvi.solvers.method import Iterate, Method, NotFiniteError, Unbounded
from hilbertvi.solvers.run import Run
from hilbertvi.spaces.sets.tally import TALLY
from hilbertvi.spaces.space import Vector
from hilbertvi.spaces.validation import describe
from hilbertvi.stopping.judge import Judge
from hilbertvi.stopping.observer import Observer
from hilbertvi.stopping.watch import Watch, is_finite


class Attempt:
    """After `carry_out`, `status` says how it ended, and `reason` why the method gave up, if it did."""

    def __init__(self, run: Run, method: Method, start: Vector) -> None:
        self.run, self.method, self.start = run, method, start
        self.certificate = certificate_for(run.problem, method)
        self._first = Iterate(start, run.problem.operator(start) if self.certificate.needs_values else None)
        self.judge = Judge(run, method, self.certificate, self._first)
        self.status, self.reason, self.last_point = Status.STALLED, "", start

    def carry_out(self, observer: Observer, bar: Progress) -> None:
        token = TALLY.set(self.run.tally)
        try:
            self.status = self._loop(observer, bar)
        except StopIteration as end:
            self.reason = end.value or "the method has no further iterate"
            self.status = Status.DIVERGED if isinstance(self.reason, Unbounded) else Status.STALLED
        except (NotFiniteError, OverflowError, FloatingPointError):
            self.status = Status.NOT_FINITE
        finally:
            TALLY.reset(token)
        out_of_steps = self.status is Status.ITERATION_LIMIT
        if (out_of_steps or self.status is Status.STALLED) and self.judge.conclude(out_of_steps):
            self.status = Status.CONVERGED

    def _loop(self, observer: Observer, bar: Progress) -> Status:
        run, judge = self.run, self.judge
        iterates, watch = self._iterates(), Watch(self.start, judge.gauge.reference)
        while True:
            iterate = next(iterates)
            self.last_point = iterate.x
            run.inner_iterations += iterate.inner_iterations
            if iterate.details:
                run.details.update(iterate.details)
            if observer.callback is not None:
                observer.callback(len(run.history), iterate.x)
            passed, found = judge.consider(iterate), judge.latest
            run.history.append(found.residual)
            if observer.trace is not None:
                observer.record(run, iterate.x)
            bar.show(run.iterations, "residual {:.1e}, aim {:.1e}", found.residual, found.tolerance)
            if passed:
                return Status.CONVERGED if is_finite(found.iterate.value) else Status.NOT_FINITE
            failure = watch.failure(iterate.x, found.iterate.value, found.residual, found.units.scale)
            if failure is Status.NOT_FINITE:
                return failure
            if observer.may_stop and (reason := observer.reason_to_stop(run.iterations, iterate.x)):
                self.reason, judge.best = reason, found
                return Status.STOPPED
            if failure and not run.is_fixed and not (failure is Status.STALLED and self.method.may_pause):
                return failure
            if run.iterations >= run.max_iterations:
                return Status.ITERATION_LIMIT

    def _iterates(self) -> Iterator[Iterate]:
        """The start, then the method's points with F at each. A method may yield the start itself, or not."""
        yield self._first
        problem = self.run.problem
        method, fresh = self.method.for_run(self.run), True
        source = self.run.charged(lambda start: iter(method.iterate(problem, start)), self.start)
        while True:
            try:
                iterate = self.run.charged(next, source)
            except StopIteration as end:
                return end.value
            if not isinstance(iterate, Iterate):
                raise TypeError(f"{self.method!r} must yield Iterate(x), not {describe(iterate)}")
            if not (fresh and iterate.x is self.start and iterate.multipliers is None):
                known = iterate.value is not None or iterate.witness is not None or not self.certificate.needs_values
                yield iterate if known else iterate._replace(value=problem.operator(iterate.x))
            fresh = False
