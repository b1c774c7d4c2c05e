"""The particle filter."""

import math
from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Any

import torch
from pyro.distributions import Empirical
from torch import Tensor

from . import resamplers
from .core import arguments
from .core.circle import Circular, Periods, read_periods, with_angles
from .core.exclusion import exclusive
from .core.memory import check_fits
from .core.population import Population
from .core.progress import progress
from .core.randomness import in_stream, stream_key
from .distributions.validation import OwnValidation
from .engine import checkpoint
from .engine.engine import Advance, Settings, Stretch, advance, failures
from .engine.recording import Recorder
from .engine.summary import summarise
from .engine.supervision import SUPERVISOR
from .program import checks
from .program.attributes import Snapshot
from .program.clocks import FAR_START
from .program.inputs import Series, step_arguments, widest
from .program.program import Step
from .program.state import Layout, State
from .program.trace import StepTrace
from .result import FilterResult

if TYPE_CHECKING:
    from .compiled import Compiler

_shared_layout = lru_cache(maxsize=64)(Layout)


def _new_compiler() -> "Compiler | None":
    """Imported only now, since it needs modules that torch may move."""
    try:
        from .compiled import Compiler
    except (ImportError, AttributeError) as error:
        checks.warn(
            f"compile=True, but the filter runs eagerly: torch {torch.__version__} lacks a module "
            f"that compiling needs ({error})"
        )
        return None
    return Compiler()


class SMCFilter:
    """A particle filter for the models that ``pyro.infer.SMCFilter`` takes.

    Args:
        model: An object with ``init(state, ...)`` and ``step(state, ...)`` that call
            ``pyro.sample``. NaN in an observation means missing.
        guide: A proposal with the same two methods. Sites it leaves out come from the model.
        num_particles: In each filter.
        max_plate_nesting: How deeply the model nests ``pyro.plate``.
        ess_threshold: Resample when the effective sample size falls below this share of the
            particles. 0 never resamples and 1 always does.
        resampler: An object from :mod:`pyro_pfx.resamplers`, or a name for its defaults.
        batch_size: Run this many independent filters. State is ``(particles, batch, ...)``.
        seed: Makes every run the same. With None each run takes a key from torch's global stream.
        differentiable: Let the likelihood and the moments carry gradients.
        compile: Run the steps as compiled code, or warn and say why that cannot be done.
        gradient: ``"score"`` is consistent for the gradient of the log-likelihood, if the model
            is continuous in its draws. ``"score-function"`` is noisier, and does not need that.
            ``"variational"`` drops the resampling term, which suits learning a guide.
        truncate: Cut the autograd graph after every this many steps.
        keep_history: Let ``run`` keep every step's particles, for quantiles and plots.
        on_failure: When no particle explains an observation, ``"raise"`` ``SMCFailed``, or
            ``"continue"`` with a log-likelihood of -inf for that filter.
        circular: State keys to summarise on the circle, in radians, besides those that hold a
            circular site. Or a dictionary of periods, such as ``{"hour": 24}``, where a list gives
            one for each component and None means not circular.
    """

    # For filters that were pickled without them.
    circular: Periods = {}  # noqa: RUF012
    _angles: frozenset[Hashable] = frozenset()

    def __init__(
        self,
        model: Any,
        guide: Any = None,
        num_particles: int = 1000,
        max_plate_nesting: int = 0,
        *,
        ess_threshold: float = 0.5,
        resampler: resamplers.Resampler | str = "systematic",
        batch_size: int | None = None,
        seed: int | None = None,
        differentiable: bool = False,
        compile: bool = False,
        gradient: str = "score",
        truncate: int | None = None,
        keep_history: bool = False,
        on_failure: str = "raise",
        circular: Circular = (),
    ) -> None:
        def optional(name: str, value: int | None, minimum: float = 1) -> int | None:
            return None if value is None else arguments.check_integer(name, value, minimum)

        arguments.check_program("model", model)
        if guide is not None:
            arguments.check_program("guide", guide)
        self.model, self.guide = model, guide
        self.num_particles = arguments.check_integer("num_particles", num_particles)
        self.max_plate_nesting = arguments.check_integer("max_plate_nesting", max_plate_nesting, 0)
        self.ess_threshold = arguments.check_probability("ess_threshold", ess_threshold)
        self.resampler = resamplers.get(resampler)
        self.batch_size = optional("batch_size", batch_size)
        self.seed = optional("seed", seed, -math.inf)
        self.differentiable = arguments.check_flag("differentiable", differentiable)
        self.gradient = arguments.check_choice(
            "gradient", gradient, ("score", "score-function", "variational")
        )
        self.truncate = optional("truncate", truncate)
        self.keep_history = arguments.check_flag("keep_history", keep_history)
        self.on_failure = arguments.check_choice("on_failure", on_failure, ("raise", "continue"))
        self.circular = read_periods(circular)
        if differentiable and self.resampler.lag != 1:
            raise ValueError(
                f"{self.resampler!r} rewrites the past, so it cannot be differentiable"
            )
        self._compiler = _new_compiler() if arguments.check_flag("compile", compile) else None
        self._keep_sites = False
        self._latest: Snapshot | None = None

        self.state = State(self._layout)
        self.state._log_weights = torch.full(self._layout.leading, -math.log(num_particles))
        self._steps = -1  # the number of the last step taken; init is 0
        self._key = 0
        self._log_likelihood = torch.zeros(self._layout.grid[1], dtype=torch.float64)
        self._evaluations = 0
        self._notes: dict[str, Any] = {}
        self._past: tuple[Step, ...] = ()
        self._diagnostics: dict[str, Tensor] = {}
        # For checkpoints: the model's attributes after init, and those that init sets.
        self._baseline: Snapshot | None = None
        self._written = checkpoint.written_attributes(model)

    def __repr__(self) -> str:
        batch = "" if self.batch_size is None else f", batch_size={self.batch_size}"
        return (
            f"SMCFilter({type(self.model).__name__}, num_particles={self.num_particles}{batch}, "
            f"resampler={self.resampler!r}, steps={max(self._steps, 0)})"
        )

    @property
    def log_weights(self) -> Tensor:
        """Normalised, ``(particles, [batch])``."""
        stored = self.state._log_weights
        return stored - stored.logsumexp(0).nan_to_num(neginf=0.0)

    @property
    def ess(self) -> Tensor:
        """The effective sample size of the present weights."""
        population = self._population()
        ess = torch.where(population.log_total == -math.inf, 0.0, population.ess)
        return self._layout.outward(ess, 0)

    @property
    def log_likelihood(self) -> Tensor:
        """The estimate for everything observed so far."""
        return self._layout.outward(self._log_likelihood.to(self._like.dtype), 0)

    @property
    def diagnostics(self) -> dict[str, Tensor]:
        """What the resampler reported in the last step."""
        return {name: self._layout.outward(value, 0) for name, value in self._diagnostics.items()}

    @exclusive
    def init(self, *args: Any, **kwargs: Any) -> None:
        """Start afresh with the model's ``init``."""
        self._start(self._new_key(), args, kwargs)

    @exclusive
    def step(self, *args: Any, **kwargs: Any) -> None:
        """Take one step. If it raises, the filter and the model are as they were before it."""
        self._require_init("step")
        args, kwargs = step_arguments(args, kwargs, self._like)
        stretch = self._compiler.step(self, args, kwargs) if self._compiler else None
        if stretch is None:
            self._accept_step(*self._try_step(args, kwargs))
        else:
            self._accept(stretch)

    def run(
        self,
        *series: Any,
        init_args: tuple[Any, ...] = (),
        steps: int | None = None,
        **named_series: Any,
    ) -> FilterResult:
        """Call ``init(*init_args)``, then ``step`` with each row of the series.

        A model that takes no series needs the number of ``steps``.
        """
        return self._run(self._new_key(), Series.read(series, named_series, steps), init_args)

    def get_empirical(self) -> dict[Hashable, Empirical]:
        """The weighted particles of each state key, as distributions."""
        if self.batch_size is None:
            return {key: Empirical(value, self.log_weights) for key, value in self.state.items()}
        weights = self.log_weights.T
        return {key: Empirical(value.transpose(0, 1), weights) for key, value in self.state.items()}

    def detach(self) -> None:
        """Cut the autograd graph here, so that ``backward`` can be called piece by piece."""
        self._require_init("detach")
        self._log_likelihood = self._log_likelihood.detach()
        self._install(self._population().detach())

    @exclusive
    def state_dict(self) -> dict[str, Any]:
        """A checkpoint, for ``torch.save``; it loads with ``weights_only=True``."""
        self._require_init("state_dict")
        return checkpoint.save(self)

    @exclusive
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Go on from a checkpoint of a filter that was built with the same arguments."""
        checkpoint.load(self, state_dict)

    @property
    def _layout(self) -> Layout:
        return _shared_layout(self.num_particles, self.batch_size, self.max_plate_nesting)

    @property
    def _settings(self) -> Settings:
        return Settings(
            self.ess_threshold,
            self.gradient,
            self.on_failure,
            self.keep_history,
            self._keep_sites,
            tuple(self.circular.items()),
            self._angles,
        )

    @property
    def _periods(self) -> Periods:
        return with_angles(self.circular, self._angles)

    @property
    def _like(self) -> Tensor:
        """A tensor on the model's device and in its precision."""
        return self.state._log_weights

    @property
    def _roots(self) -> dict[str, Any]:
        return {"model": self.model, "guide": self.guide, "resampler": self.resampler}

    def _new_key(self) -> int:
        supervisor = SUPERVISOR.get()
        if supervisor is None:
            return stream_key(self.seed)
        supervisor.note(self.resampler)
        return stream_key(None)  # the same noise at every proposal would give the wrong posterior

    def _require_init(self, action: str) -> None:
        if self._steps < 0:
            raise RuntimeError(f"call init() before {action}()")

    def _population(self) -> Population:
        log_weights = self._layout.inward(self.state._log_weights)
        return Population(self.state._collect(), log_weights, self._notes)

    def _new_step(self, number: int, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Step:
        before = self._latest = Snapshot.of(self._roots, self._latest)
        return self._step_maker(number)(args, kwargs, before)

    def _step_maker(self, number: int) -> Callable[..., Step]:
        return partial(
            Step,
            self.model,
            self.guide,
            self._layout,
            number,
            differentiable=self.differentiable,
            pathwise=self.gradient != "score-function",
        )

    @exclusive
    def _run(self, key: int, series: Series, init_args: tuple[Any, ...]) -> FilterResult:
        series, start = self._begin(key, series, init_args)
        if self.keep_history:  # twice, since the rows are copied when they are stacked
            self._check_history_fits(2 * series.length, "Drop keep_history, or filter online.")
        recorder = Recorder(self._layout)
        if series.length == 0:
            empty = {
                name: row.unsqueeze(0)[:0] for name, row in summarise(start, self._settings).items()
            }
            recorder.add_block(0, empty)
        del start
        with OwnValidation():
            self._filter(series, recorder)
        return self._result(recorder, series)

    def _filter(self, series: Series, recorder: Recorder) -> None:
        parents, settings = self._population(), self._settings
        for row in progress(range(series.length), "filtering"):
            if row < self._steps:
                continue
            stretch = self._compiler.run(self, series, row) if self._compiler else None
            if stretch is None:
                step, taken = self._try_step(*series.row(row), parents=parents)
                parents = self._accept_step(step, taken)
                recorder.add_step(taken, settings)
                del taken  # so that its tensors do not outlast the next step's
            else:
                parents = self._accept(stretch)
                recorder.add_block(stretch.length, stretch.records)

    def _begin(
        self, key: int, series: Series, init_args: tuple[Any, ...]
    ) -> tuple[Series, Advance]:
        """Initialise for a run, and convert its series now that the model's precision is known."""
        if not isinstance(init_args, tuple | list):
            raise TypeError(f"init_args must be a tuple, not {type(init_args).__name__}")
        if series.is_ragged and series.length == self.batch_size:
            raise ValueError(
                f"the {series.length} rows differ in shape, and there are as many as the batch has "
                "filters. If they are series of different lengths, use torch.nn.utils.rnn."
                "pad_sequence(series, padding_value=math.nan); if they are steps, call step()."
            )
        start = self._start(key, tuple(init_args), {})
        series = series.like(self._like)
        if places := series.lost_in(self._like.dtype):
            step = self._new_step(1, *series.row(0))
            checks.warn_of_lost_digits(step, self._population(), places)
        return series, start

    def _check_history_fits(self, copies: int, advice: str) -> None:
        size = copies * sum(value.nbytes for value in (*self.state.values(), self._like))
        check_fits("the history of the particles", size, self._like.device, advice)

    def _result(self, recorder: Recorder, series: Series) -> FilterResult:
        if absent := [key for key in self.circular if key not in self.state and series.length]:
            checks.warn(f"circular names {absent}, but the state has {list(self.state)}")
        return FilterResult(
            mean=recorder.field("mean"),
            variance=recorder.field("variance"),
            ess=recorder.field("ess")[None],
            log_likelihood=self.log_likelihood,
            valid=self.resampler.valid,
            num_particles=self.num_particles,
            evaluations=self._evaluations,
            diagnostics=recorder.field("diagnostics"),
            index=series.index,
            _history=recorder.history() if self.keep_history else None,
            circular=self._periods,
        )

    def _new_init(
        self, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> tuple[Step, Tensor | None]:
        """Step 0, and a tensor that the model holds: the only clue yet to its precision."""
        step = self._new_step(0, args, kwargs)
        held = widest(step.before.tensors)
        step.args, step.kwargs = step_arguments(args, kwargs, held, FAR_START)
        return step, held

    def _start(self, key: int, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Advance:
        step, held = self._new_init(args, kwargs)

        def take() -> Advance:
            trace = step.run({})
            return self._weigh(step, Population({}, trace.equal_weights(held)), trace, ())

        taken = in_stream(key, 0, take, step.before.restore)
        self._key, self._steps, self._evaluations, self._past = key, -1, 0, ()
        self._angles = frozenset()
        if self._compiler:
            self._compiler.restart()
        self._log_likelihood = torch.zeros_like(taken.log_increment, dtype=torch.float64)
        self._baseline = Snapshot.of(self._roots, step.before)
        self._written.update(dict.fromkeys(step.before.changes()))
        self._accept_step(step, taken)
        return taken

    def _try_step(
        self,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        known_increment: Tensor | None = None,
        parents: Population | None = None,
    ) -> tuple[Step, Advance]:
        """``known_increment`` is from a compiled attempt that failed, and has to be explained.

        ``parents`` saves reading the state, where the user cannot have changed it.
        """
        step = self._new_step(self._steps + 1, args, kwargs)
        start = self._population() if parents is None else parents

        def take() -> Advance:
            trace = step.run(start.state, log_weights=self.state._log_weights)
            taken = self._weigh(step, start, trace, self._past)
            if known_increment is not None:
                raise taken.failure(step.label, known_increment)
            return taken

        return step, in_stream(self._key, step.number, take, step.before.restore)

    def _weigh(self, step: Step, parents: Population, trace: StepTrace, past: Any) -> Advance:
        settings = self._settings
        with torch.set_grad_enabled(self.differentiable and torch.is_grad_enabled()):
            taken = advance(step, parents, trace, self.resampler, settings, past)
        if failures(taken.log_increment, settings) is not None:
            raise taken.failure(step.label)
        checks.warn_of_stray_particles(step)
        if step.number & (step.number - 1) == 0:  # now and then is enough
            checks.warn_of_rounding(trace)
        return taken

    def _accept_step(self, step: Step, taken: Advance) -> Population:
        context, lag = taken.context, self.resampler.lag
        if lag != 1:
            self._past = (*self._past, step)[0 if lag is None else 1 - lag :]
        total = self._log_likelihood + taken.log_increment
        return self._accept(
            Stretch(
                1,
                taken.following,
                total,
                context.evaluations,
                context.diagnostics,
                {},
                taken.angles,
            )
        )

    def _accept(self, stretch: Stretch) -> Population:
        """Returns the next step's parents."""
        self._steps += stretch.length
        self._log_likelihood = stretch.log_likelihood
        self._evaluations += stretch.evaluations
        self._diagnostics = stretch.diagnostics
        self._angles = self._angles.union(stretch.angles)
        population = stretch.population
        if self.truncate and self._steps and self._steps % self.truncate == 0:
            population = population.detach()
        self._install(population)
        return population.with_weights(population.log_weights)  # without its cache, as in step()

    def _install(self, population: Population) -> None:
        self.state._show(self._layout, population.state, population.log_weights)
        self._notes = population.notes
