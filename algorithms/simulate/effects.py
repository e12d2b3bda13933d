"""The settings of a simulated scanner."""

from dataclasses import dataclass

from .kspace import Readout


@dataclass(frozen=True)
class Effects:
    """The settings of a simulated scanner: its noise, bias fields, motion, distortion and blur.

    By default a scan gets only a point spread of one voxel, and Rician noise at a b0 SNR of 20.
    """

    #: White-matter b0 signal over the noise's standard deviation in one channel. May be infinite.
    snr: float = 20.0
    #: Channels joined by root sum of squares: 1 gives Rician noise, more give non-central chi.
    coils: int = 1
    #: RMS over the brain of the log bias fields of the weighted volumes, one for each.
    direction_gain: float = 0.0
    #: RMS of the log bias field that all volumes share.
    common_gain: float = 0.0
    #: The log bias that the weighted volumes share and the b0 lacks. It varies by 30% with place.
    shared_gain: float = 0.0
    #: RMS of log Υ, the factor on each weighted volume's b-value.
    b_error: float = 0.0
    #: Standard deviation on each axis, in mm and in degrees, for all but the first b0 volume.
    motion: float = 0.0
    #: RMS length in mm of the displacement of the weighted volumes, each with a field of its own.
    distortion: float = 0.0
    #: RMS in mm of a shift, stretch and shear along y that follow the gradient, as in EPI.
    eddy_currents: float = 0.0
    #: Standard deviation in mm of the bumps that make up every field.
    field_width: float = 45.0
    #: FWHM in mm of the point spread, the head's own voxel included. None means one voxel.
    point_spread: float | None = None
    #: With a readout, images come from its k-space, and have no Gaussian point spread.
    readout: Readout | None = None
    #: The seed of a scanner whose artefacts repeat for every head. None draws them for each scan.
    magnet: int | None = None


#: A 64 mT scan with noise, bias fields and motion. The sizes are by judgement, since no such
#: scan with six directions or more is known to be public.
TYPICAL = Effects(
    snr=12.0, direction_gain=0.15, common_gain=0.15, motion=1.5, readout=Readout(), magnet=0
)
