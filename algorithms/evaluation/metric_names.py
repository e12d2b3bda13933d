"""The descriptions of the metrics that compare a scan with a reference. It imports nothing."""

_SCALAR_METRICS = {
    "mae": "Mean absolute error of {}",
    "lncc": "Local normalised cross-correlation of {}",
    "psnr": "Peak signal-to-noise ratio of {}, in dB",
    "ssim": "Structural similarity of {}",
}
METRICS = {
    f"{name}_{metric}": text.format(name.upper())
    for name in ("fa", "md")
    for metric, text in _SCALAR_METRICS.items()
} | {
    "sh_mae": "Mean absolute error of the attenuation's harmonics up to degree 2",
    "sh_lncc": "Local normalised cross-correlation of those harmonics",
    "v1_angle": "Mean angle between principal directions in white matter, in degrees",
    "fod_acc": "Mean angular correlation of FODs in white matter",
    "fibre_density_error": "Mean absolute error of a matched lobe's share of its FOD",
    "lobes_matched": "Share of the reference's fibre density whose lobes have a match",
}
