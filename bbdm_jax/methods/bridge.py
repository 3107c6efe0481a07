"""The Brownian bridge of the paper."""

from typing import Any

from jaxtyping import Array, Float

from bbdm_jax.bridge import objectives, sampler
from bbdm_jax.bridge.gaussians import marginal
from bbdm_jax.bridge.schedule import index_at, position, times
from bbdm_jax.errors import log
from bbdm_jax.methods.denoiser import Denoiser, Network, Networks, TrainingExample
from bbdm_jax.methods.method import Images


class BrownianBridge(Denoiser):
    title = "Bridge"

    def training_example(
        self, networks: Networks, target: Images, source: Images, time: Array, noise: Images
    ) -> TrainingExample:
        """The paper's Algorithm 1: draw a state on the bridge, and regress the objective there."""
        m = self.position(index := index_at(time, self.bridge.steps), target)
        x = marginal(target, source, m, self.bridge.variance).draw(noise)
        prediction = self.network_output(networks.online, x, index, source)
        regression_target = objectives.objective(self.bridge, x, target, source, noise, m)
        image = objectives.predicted_target(self.bridge, prediction, x, source, m)
        return TrainingExample(prediction, regression_target, image, target)

    def predict_target(self, network: Network, x: Images, index: Array, source: Images) -> Images:
        prediction = self.network_output(network, x, index, source)
        return objectives.predicted_target(self.bridge, prediction, x, source, self.position(index, x))

    def plan(self, steps: int, eta: float | None) -> sampler.Plan:
        sample, unconditioned = self.settings.sample, self.settings.model.source == "none"
        carry_above = sample.carry_above if eta is None and not unconditioned else 1.0
        eta = sample.eta if eta is None else eta
        if eta < 1 and unconditioned:
            log.warning(
                "eta below 1 is exact only for a network that sees the source, and this one does not. "
                "Its outputs may drift from the targets' distribution; eta=1 is safe."
            )
        return sampler.plan(self.bridge, self.indices(steps), eta, carry_above)

    def student_settings(self) -> dict[str, Any]:
        """A teacher that does not see the source has no exact deterministic steps to imitate."""
        unconditioned = self.settings.model.source == "none"
        return {"model.source": "concat", "distill.teacher": False} if unconditioned else {}

    @property
    def predicts_noise(self) -> bool:
        return self.bridge.objective == "noise"

    def position(self, index: Array, like: Images) -> Float[Array, "rows *ones"]:
        return position(times(self.bridge), index, like)

    def network_output(self, network: Network, x: Images, index: Array, source: Images) -> Images:
        return network(objectives.network_input(self.bridge, x, source, self.position(index, x)), index)


METHOD = BrownianBridge
