"""Any optimiser of optax gives the weights that a plain optax loop gives, or is refused with the reason."""

import chex
import jax
import numpy as np
import optax
import pytest
from optax import contrib

import eegjax
from eegjax.models import MLP
from eegjax.runs.plan import make_plan
from eegjax.training.samplers import BatchSampler

STEPS = 13  # It is prime, so training ends in the middle of every wrapper's period.
RATE = 0.03
COSINE = optax.cosine_decay_schedule(RATE, STEPS)
MODEL = MLP(2, depth=0)


class Problem:
    """A linear model on one fold, with the batches and first weights that a run would use."""

    def __init__(self, tiny, keys):
        common = {"train.steps": STEPS, "train.learning_rate": RATE, "scaling.method": "none", "model.depth": 0}
        config = tiny({**common, **keys})
        self.plan = make_plan(config)
        with pytest.warns(eegjax.DataWarning, match="trains nothing"):
            (fold,) = eegjax.folds(config)
        x = np.asarray(self.plan.spec.pipeline.features(fold.train.x))
        y = fold.train.y
        self.batches = [
            (x[rows], y[rows])
            for rows in BatchSampler(size=config.train.batch_size, balance=True).rows(y, np.arange(STEPS), 0, 0)
        ]
        key = jax.random.split(jax.random.fold_in(jax.random.PRNGKey(0), 0))[0]
        self.params = MODEL.init(key, x)["params"]

    def trained(self):
        (fitted,) = eegjax.fit(self.plan.learner, self.plan.folds, STEPS, progress=False, **self.plan.fit_arguments)
        return fitted.state.weights["variables"]["params"]

    def assert_trains_to(self, params):
        chex.assert_trees_all_close(self.trained(), params, atol=2e-4)

    def plain_loop(self, optimizer, extra_arguments=lambda loss_fn, value, grads: {}):
        @jax.jit
        def step(params, state, batch):
            def loss_fn(params):
                return loss(params, batch)

            value, grads = jax.value_and_grad(loss_fn)(params)
            updates, state = optimizer.update(grads, state, params, **extra_arguments(loss_fn, value, grads))
            return optax.apply_updates(params, updates), state

        params, state = self.params, optimizer.init(self.params)
        for batch in self.batches:
            params, state = step(params, state, batch)
        return params, state


def loss(params, batch):
    x, y = batch
    return optax.softmax_cross_entropy_with_integer_labels(MODEL.apply({"params": params}, x), y).mean()


def injected(learning_rate):
    return optax.inject_hyperparams(optax.adam)(learning_rate)


def injected_in_a_chain(learning_rate):
    return optax.chain(optax.clip(0.01), optax.apply_if_finite(injected(learning_rate), 3))


def accumulating(learning_rate):
    return optax.MultiSteps(optax.adam(learning_rate), 3)


def on_plateau(learning_rate):
    return optax.chain(optax.adam(learning_rate), contrib.reduce_on_plateau(patience=1, factor=0.5))


@pytest.mark.slow
@pytest.mark.parametrize("make", [injected, injected_in_a_chain, optax.adafactor, contrib.muon])
def test_a_schedule_reaches_the_optimiser(tiny, make):
    problem = Problem(tiny, {"train.optimizer": make, "train.schedule": "cosine"})
    problem.assert_trains_to(problem.plain_loop(make(learning_rate=COSINE))[0])


@pytest.mark.slow
@pytest.mark.parametrize("make", [accumulating, contrib.prodigy, contrib.dog, contrib.dadapt_adamw])
def test_a_wrapper_or_a_rate_free_optimiser_equals_a_plain_loop(tiny, make):
    problem = Problem(tiny, {"train.optimizer": make})
    problem.assert_trains_to(problem.plain_loop(make(learning_rate=RATE))[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "extra_arguments"),
    [
        (on_plateau, lambda loss_fn, value, grads: {"value": value}),
        (contrib.momo, lambda loss_fn, value, grads: {"value": value}),
        (optax.lbfgs, lambda loss_fn, value, grads: {"value": value, "grad": grads, "value_fn": loss_fn}),
        (contrib.sophia, lambda loss_fn, value, grads: {"obj_fn": loss_fn}),
    ],
)
def test_an_optimiser_that_needs_the_loss_gets_it(tiny, make, extra_arguments):
    problem = Problem(tiny, {"train.optimizer": make})
    params, _ = problem.plain_loop(make(learning_rate=RATE), extra_arguments)
    if make is optax.lbfgs:
        # A line search amplifies rounding, so only the losses are compared.
        ours = problem.trained()
        assert abs(loss(ours, problem.batches[-1]) - loss(params, problem.batches[-1])) < 0.01
    else:
        problem.assert_trains_to(params)


def test_a_schedule_free_optimiser_is_tested_at_its_evaluation_weights(tiny):
    problem = Problem(tiny, {"train.optimizer": contrib.schedule_free_adamw})
    params, state = problem.plain_loop(contrib.schedule_free_adamw(RATE))
    problem.assert_trains_to(contrib.schedule_free_eval_params(state, params))


def test_a_schedule_free_optimiser_may_train_only_some_parameters(tiny):
    def make(learning_rate):
        optimizers = {"kernel": contrib.schedule_free_sgd(learning_rate), "bias": optax.sgd(learning_rate)}
        return optax.chain(optax.clip(1), optax.partition(optimizers, {"Dense_0": {name: name for name in optimizers}}))

    problem = Problem(tiny, {"train.optimizer": make})
    params, state = problem.plain_loop(make(RATE))
    inner = state[1].inner_states["kernel"].inner_state
    y, z = params["Dense_0"]["kernel"], inner.z["Dense_0"]["kernel"]
    problem.assert_trains_to({"Dense_0": {**params["Dense_0"], "kernel": (y - (1 - inner.b1) * z) / inner.b1}})


def test_a_schedule_free_optimiser_in_the_users_own_wrapper_is_named(tiny):
    def make(learning_rate):
        inner = contrib.schedule_free_sgd(learning_rate)

        def update(grads, state, params):
            updates, inner_state = inner.update(grads, state[1], params)
            return updates, (state[0] + 1, inner_state)

        return optax.GradientTransformation(lambda params: (np.int32(0), inner.init(params)), update)

    with pytest.warns(eegjax.DataWarning, match="tested as that code leaves them"):
        make_plan(tiny({"train.optimizer": make}))


def test_lookahead_is_tested_at_its_slow_weights(tiny):
    def make(learning_rate):
        return optax.lookahead(optax.adam(learning_rate), sync_period=3, slow_step_size=0.5)

    problem = Problem(tiny, {"train.optimizer": make})
    optimizer = make(RATE)
    params = optax.LookaheadParams.init_synced(problem.params)
    state = optimizer.init(params)
    for batch in problem.batches:
        updates, state = optimizer.update(jax.jit(jax.grad(loss))(params.fast, batch), state, params)
        params = optax.apply_updates(params, updates)
    problem.assert_trains_to(params.slow)


@pytest.mark.slow
@pytest.mark.parametrize("opaque", [False, True])
def test_sam_is_never_tested_at_its_adversarial_weights(tiny, opaque):
    def make(learning_rate):
        uphill = optax.chain(contrib.normalize(), optax.sgd(0.1))
        return contrib.sam(optax.sgd(learning_rate), uphill, sync_period=2, opaque_mode=opaque)

    def gradient_function(loss_fn, value, grads):
        return {"grad_fn": lambda params, _: jax.grad(loss_fn)(params)} if opaque else {}

    problem = Problem(tiny, {"train.optimizer": make})
    if not opaque:
        del problem.batches[-1]  # The last, odd step only goes uphill.
    problem.assert_trains_to(problem.plain_loop(make(RATE), gradient_function)[0])


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"train.optimizer": contrib.dpsgd(0.1, 1.0, 0.1, 0)}, "one gradient for each example"),
        ({"train.optimizer": contrib.schedule_free_adamw(), "train.schedule": "cosine"}, "own copy of the parameters"),
        ({"train.optimizer": lambda learning_rate: optax.adam(0.1), "train.schedule": "cosine"}, "does not read"),
    ],
)
def test_what_cannot_equal_a_plain_loop_is_refused(tiny, keys, reason):
    with pytest.raises(eegjax.UserError, match=reason):
        make_plan(tiny(keys))
