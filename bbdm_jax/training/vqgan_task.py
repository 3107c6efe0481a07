"""The VQGAN's losses (Esser et al., 2021), and the revival of unused codes."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from bbdm_jax.bridge.objectives import distance
from bbdm_jax.config.schema import Settings
from bbdm_jax.methods.method import Batch, Randomness
from bbdm_jax.networks.conv import SAME, convolve
from bbdm_jax.networks.discriminator import DiscriminatorSpec
from bbdm_jax.networks.layers import pad_to_multiple, to_patches
from bbdm_jax.networks.lpips import perceptual_loss
from bbdm_jax.networks.params import Params, bind, initial
from bbdm_jax.networks.vqgan import VQGANSpec
from bbdm_jax.system.parallel import AXIS
from bbdm_jax.training.step import Outputs, Task

COMMITMENT = 0.25
DISCRIMINATOR = "discriminator."
LATENTS_PER_CODE = 20
"""A code is reset to a latent of the batch once it is unused for this many latents per code."""


def _discriminator(vqgan: VQGANSpec) -> DiscriminatorSpec:
    return DiscriminatorSpec(vqgan.channels, min(vqgan.width, 64))


def with_discriminator(vqgan: VQGANSpec, params: Params, seed: int) -> Params:
    """Both networks in one dictionary. Adam treats each weight alone, so one optimizer serves both."""
    return params | {DISCRIMINATOR + name: w for name, w in initial(_discriminator(vqgan), seed).items()}


def without_discriminator(params: Params) -> Params:
    return {name: weight for name, weight in params.items() if not name.startswith(DISCRIMINATOR)}


def _discriminate(vqgan: VQGANSpec, params: Params, images: Array, dtype: str) -> Array:
    own = {
        name.removeprefix(DISCRIMINATOR): w for name, w in params.items() if name.startswith(DISCRIMINATOR)
    }
    return bind(_discriminator(vqgan), own)(images, dtype)


def _with_gradient(loss: Callable[[Array], Array], images: Array) -> tuple[Array, Array]:
    """Each image's loss, and its gradient."""
    losses, pull_back = jax.vjp(loss, images)
    return losses, pull_back(jnp.ones_like(losses))[0]


def _last_layer_norm(vqgan: VQGANSpec, features: Array, kernel: Array, image_grad: Array) -> Array:
    """The global norm of the gradient that `image_grad` gives the decoder's last kernel."""
    _, pull_back = jax.vjp(lambda k: convolve(features, k, 1, SAME), kernel)
    (gradient,) = pull_back(to_patches(image_grad, vqgan.patch).astype(features.dtype))
    return jnp.linalg.norm(jax.lax.psum(gradient, AXIS).ravel())


def vqgan_task(settings: Settings, vqgan: VQGANSpec, dtype: str) -> Task:
    """`frozen` is the LPIPS weights, and a batch is {"image": ...}."""
    spec = settings.vqgan
    latents_a_step = settings.train.batch_size * math.prod(settings.data.shape) / vqgan.factor**2
    patience = max(10, round(LATENTS_PER_CODE * vqgan.codes / latents_a_step))

    def loss(
        params: Params, frozen: Any, batch: Batch, randomness: Randomness, late: bool
    ) -> tuple[Array, Outputs]:
        network, images = bind(vqgan, params), pad_to_multiple(batch["image"], vqgan.factor)
        latents = network.encode(images, dtype=dtype)
        codes = network.nearest(latents)
        quantized = network.codebook[...][codes]
        codebook = distance("l2", quantized, stop_gradient(latents))
        codebook += COMMITMENT * distance("l2", latents, stop_gradient(quantized))
        straight_through = latents + stop_gradient(quantized - latents)
        features = network.features(straight_through, dtype)
        decoded = network.images(features)

        def reconstruction(decoded: Array) -> Array:
            error = distance("l1", decoded, images)
            if spec.perceptual:
                error += spec.perceptual * perceptual_loss(frozen, decoded, images, randomness.keys)
            return error

        outputs = {"codebook": codebook, "codes": codes, "latents": latents}
        if not late:
            total = reconstruction(decoded) + codebook
            return total, outputs | {"loss": total}

        # The adaptive weight needs the two gradients apart, so each is taken once, at the image.
        fake, critic = stop_gradient((decoded, params))
        error, error_grad = _with_gradient(reconstruction, fake)
        _, adversarial_grad = _with_gradient(lambda x: -_discriminate(vqgan, critic, x, dtype).mean(1), fake)
        last = (vqgan, stop_gradient(features), critic["decoder.conv_out.kernel"])
        ratio = _last_layer_norm(*last, error_grad) / (_last_layer_norm(*last, adversarial_grad) + 1e-6)
        image_grad = error_grad + spec.adversarial * jnp.minimum(ratio, 1e4) * adversarial_grad
        real_logits, fake_logits = jnp.split(
            _discriminate(vqgan, params, jnp.concatenate([images, fake]), dtype), 2
        )
        hinge = (jax.nn.relu(1 - real_logits) + jax.nn.relu(1 + fake_logits)).mean(1) / 2
        objective = (decoded * stop_gradient(image_grad)).sum((1, 2, 3)) + codebook + hinge
        return objective, outputs | {"loss": error + codebook, "discriminator": hinge}

    def revive(params: Params, extra: Params, outputs: Outputs, key: Array) -> tuple[Params, Params, Outputs]:
        idle = (extra["idle"] + 1).at[outputs["codes"].ravel()].set(0)
        latents = outputs["latents"].reshape(-1, vqgan.latent_channels)
        # Sample in proportion to quantisation error, so that a blank background does not get every code.
        errors = jnp.square(latents - params["codebook"][outputs["codes"].ravel()]).sum(1) + 1e-12
        replacements = jax.random.choice(key, latents, (vqgan.codes,), p=errors / errors.sum())
        unused = idle >= patience
        codebook = jnp.where(unused[:, None], replacements, params["codebook"])
        scalars = {"codes_revived": unused.sum().astype(jnp.float32)}
        return params | {"codebook": codebook}, {"idle": jnp.where(unused, 0, idle)}, scalars

    idle = np.full(vqgan.codes, 0 if spec.finetune else patience, np.int32)
    late_start = round(spec.adversarial_start * spec.steps) if spec.adversarial else None
    return Task(loss, late_start, revive, {"idle": idle}, dtype)
