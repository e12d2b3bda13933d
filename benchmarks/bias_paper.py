"""The paper's plain objective (Eqs. 5 to 9), with our atlas, as a baseline for `benchmarks.bias`.

It has an affine registration, hard labels, the concentration of Eq. 7, no normaliser, no robust
terms, and a free field for every direction. The paper gives no penalties, so the command below
sweeps them, and the defaults are near the lowest V1 error.
"""

from dataclasses import replace
from itertools import product

import numpy as np
import torch

from benchmarks import ulf_test
from benchmarks.common import print_table
from ulfdmri.algorithms.bias.eigen import fa_and_alignment
from ulfdmri.algorithms.bias.local_priors import LocalPriors
from ulfdmri.algorithms.bias.tissues import segment
from ulfdmri.algorithms.dwi.scan import Scan
from ulfdmri.algorithms.dwi.tensor import design_matrix
from ulfdmri.algorithms.numerics.cosines import Cosines
from ulfdmri.algorithms.numerics.descent import adam, as_tensor, cosine_fields, lbfgs
from ulfdmri.algorithms.preprocess.mask import brain_mask
from ulfdmri.algorithms.registration.atlas import GREY, load_atlas
from ulfdmri.algorithms.registration.registration import register_template
from ulfdmri.algorithms.registration.transform import TemplateTransform


def paper_gain(
    scan: Scan,
    mask: np.ndarray,
    template: TemplateTransform,
    count: int = 6,
    coefficient_penalty: float = 10.0,
    grey_penalty: float = 300.0,
) -> np.ndarray:
    """The gain (X, Y, Z, N). ``coefficient_penalty`` is λ_c for each voxel of the mask."""
    affine = replace(template, displacement=0 * template.displacement)
    priors = LocalPriors.at(scan.grid.points()[mask], load_atlas(), affine)
    tissues = segment(scan, mask, priors.tissues)
    labels = tissues.classes.argmax(axis=1)
    mean, size = (np.choose(labels, values.T) for values in (priors.mean, priors.size))
    # Eq. 7, for the prolate tensor that has the atlas's FA.
    first = (1 + 2 * mean / np.sqrt(3 - 2 * mean**2)) / 3
    kappa, axes = as_tensor((3 * first - 1) / (1 - first)), as_tensor(priors.direction.T)
    alpha, beta, grey = map(as_tensor, (mean * size, (1 - mean) * size, labels == GREY))

    weighted, cosines = ~scan.gradients.is_b0, Cosines.on(mask.shape, count)
    solver = as_tensor(np.linalg.pinv(design_matrix(scan.gradients))[:6])
    observed = solver @ as_tensor(np.log(scan.data[mask].clip(1e-3 * scan.mean_b0[mask].mean())).T)
    inside = torch.from_numpy(np.flatnonzero(mask))

    def cost(coefficients: torch.Tensor) -> torch.Tensor:
        fields = cosine_fields(cosines, coefficients).index_select(1, inside)
        fa, alignment = fa_and_alignment(observed - solver[:, weighted] @ fields, axes)
        log_prior = (alpha - 1) * fa.log() + (beta - 1) * (-fa).log1p() + kappa * fa * alignment
        penalty = coefficient_penalty * coefficients.square().sum()
        return (grey_penalty * grey * fa**2 - log_prior).mean() + penalty

    start = torch.zeros(int(weighted.sum()), count**3)
    coefficients = lbfgs(cost, adam(cost, start, 50, 0.005), 60)
    log_bias = np.repeat(tissues.log_bias[..., None], len(weighted), axis=-1)
    log_bias[..., weighted] += cosines.field(coefficients.numpy().T)
    return np.exp(log_bias)


if __name__ == "__main__":
    scan = ulf_test.simulate(0).scan
    mask = brain_mask(scan)
    template = register_template(scan, mask)
    print_table(
        dict(zip(("Cosines per axis", "λ_c", "λ_GM"), settings, strict=True))
        | ulf_test.score(
            scan.with_data(scan.data / paper_gain(scan, mask, template, *settings))
        ).columns()
        for settings in product((3, 6, 9), (1.0, 10.0, 100.0), (30.0, 300.0, 1000.0, 3000.0))
    )
