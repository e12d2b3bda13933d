"""FA and the principal direction of tensors (6, V), in closed form and with finite gradients.

Components are ordered xx, xy, xz, yy, yz, zz.
"""

import torch


def deviatoric(tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
    """The traceless part D − MD·I of tensors D (6, V), as six components (V,).

    Both are ordered xx, xy, xz, yy, yz, zz.
    """
    xx, xy, xz, yy, yz, zz = tensors
    mean = (xx + yy + zz) / 3
    return xx - mean, xy, xz, yy - mean, yz, zz - mean


def squared_norm(tensors: torch.Tensor | tuple[torch.Tensor, ...]) -> torch.Tensor:
    """The squared Frobenius norm tr D² (V,) of tensors D (6, V), as xx, xy, xz, yy, yz, zz."""
    xx, xy, xz, yy, yz, zz = tensors
    return xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)


def fa_and_alignment(
    tensors: torch.Tensor, axes: torch.Tensor, softness: float = 0.02
) -> tuple[torch.Tensor, torch.Tensor]:
    """The FA (V,) of tensors (6, V), and the squared cosine (V,) between their v₁ and ``axes``.

    v₁ is the principal eigenvector, and ``axes`` (3, V) are unit vectors in the tensors' frame.
    Components are ordered xx, xy, xz, yy, yz, zz. With the deviatoric A scaled to tr A² = 6, its
    largest eigenvalue is λ = 2·cos(⅓·acos(½·det A)) and v₁v₁ᵀ = (A² + λA + (λ² − 3)·I) /
    (3λ² − 3). ``softness`` keeps both results smooth where eigenvalues meet and v₁ is undefined.
    Its default was chosen by hand.
    """
    parts = deviatoric(tensors)
    total = squared_norm(tensors) + 1e-12
    power = squared_norm(parts) + softness**2 * total
    fa = (1.5 * power / total).sqrt().clamp(max=0.99)

    scale = (6 / power).sqrt()
    xx, xy, xz, yy, yz, zz = (part * scale for part in parts)
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - 2 * yz * xz) - yy * xz * xz
    largest = 2 * torch.cos(torch.acos(determinant * (1 - softness) / 2) / 3)
    x, y, z = axes
    ax, ay, az = xx * x + xy * y + xz * z, xy * x + yy * y + yz * z, xz * x + yz * y + zz * z
    quadratic = ax * ax + ay * ay + az * az + largest * (ax * x + ay * y + az * z)
    return fa, (quadratic + largest**2 - 3) / (3 * largest**2 - 3)
