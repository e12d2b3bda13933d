"""The responses of grey matter and CSF, from the scan alone (after Dhollander 2016)."""

import numpy as np
from scipy import ndimage

from ..dwi.scan import Scan
from ..dwi.tensor import Tensor, fit_tensor
from .response import Response, top_voxels
from .voxels import attenuations

#: A voxel is isotropic if the mean tensor of its 3³ neighbourhood has an FA below this. Chosen by
#: hand.
ISOTROPIC_FA = 0.15
#: CSF decays at least this many times faster than fibres do on average. Chosen by hand.
CSF_DECAY = 1.7
#: Grey matter whose attenuation is within this share of the fibres' cannot be told from crossings.
#: Chosen by hand.
MIN_CONTRAST = 0.03
#: A tissue with fewer candidate voxels gets no response. Chosen by hand.
MIN_VOXELS = 8
#: The isotropic compartments where the response is given, or where the scan lacks a tissue. They
#: are the usual diffusivities of cortex and of free water at body temperature, in mm²/s.
NOMINAL = {"gm": Response.gaussian(0.8e-3, 0.8e-3), "csf": Response.gaussian(3e-3, 3e-3)}


def isotropic_responses(scan: Scan, mask: np.ndarray, fibre: Response) -> dict[str, Response]:
    """The responses of grey matter (``gm``) and CSF (``csf``), each only if the mask holds it.

    CSF's comes from the isotropic voxels whose signal decays fastest with b, and grey matter's
    from the most typical of the slow ones. Decay is judged against the ``fibre`` response's.
    """
    signal, mask = attenuations(scan, mask)
    shells = scan.gradients.shells
    bvals = np.array(list(shells), float)
    means = np.stack([signal[:, volumes].mean(axis=1) for volumes in shells.values()], axis=1)
    means = (means / signal[:, scan.gradients.is_b0].mean(axis=1, keepdims=True)).clip(1e-4, 1)
    decay = np.log(means).mean(axis=1) / np.log(fibre.mean(bvals)).mean()
    isotropic = _is_isotropic(scan, mask)
    b0 = scan.mean_b0[mask]

    # Dark voxels are mostly noise, which hides their decay.
    fast = isotropic & (decay > CSF_DECAY) & (b0 > np.median(b0) / 2)
    slow = isotropic & (decay <= CSF_DECAY)
    scores = {"csf": (fast, decay)}
    if slow.any():
        scores = {"gm": (slow, -np.abs(decay - np.median(decay[slow]))), **scores}
    responses = {}
    for name, (candidates, score) in scores.items():
        if candidates.sum() >= MIN_VOXELS:
            mean = means[candidates][top_voxels(score[candidates], scan)].mean(axis=0)
            if np.abs(mean / fibre.mean(bvals) - 1).max() > MIN_CONTRAST:
                responses[name] = Response(bvals, -np.log(mean) / bvals, -np.log(mean) / bvals)
    return responses


def _is_isotropic(scan: Scan, mask: np.ndarray) -> np.ndarray:
    tensor = fit_tensor(scan, mask, reweightings=0)
    pooled = ndimage.uniform_filter(tensor.diffusivity, (3, 3, 3, 1))
    return Tensor(pooled[mask], tensor.s0[mask]).fa < ISOTROPIC_FA
