"""Patients, made from any healthy brain. Shape and tissue change apart, so each has a truth."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..dwi.flows import outflow
from ..dwi.gradients import Gradients
from ..dwi.grids import Grid
from ..dwi.sampling import regrid, sample, sample_held
from ..mni152.ventricles import in_lateral_ventricles
from .brain import WATER_DIFFUSIVITY
from .fields import smooth_fields
from .heads import Head

# These values are round figures from textbooks, or were chosen by hand.
#: mm²/s. Whatever diffusivity a healthy voxel has above this is put down to fluid.
_PURE_TISSUE = 0.9e-3
#: In mm: the voxels of the flow, the length over which tissue yields, and the skull's hold on it.
_FLOW_VOXEL, _YIELDING, _HOLD = 3.0, 40.0, 14.0
#: The largest share by which one step of the flow changes a volume.
_STEP = 0.25
#: Ages in years, and at each the brain's ml and its tissue's factors on an adult's.
_AGES = (0, 0.25, 0.5, 1, 2)
_INFANT = {
    "volume": (400, 620, 770, 950, 1080),
    "white": (1.75, 1.5, 1.35, 1.2, 1.1),
    "grey": (1.45, 1.3, 1.2, 1.12, 1.06),
    "anisotropy": (0.42, 0.55, 0.66, 0.76, 0.85),
    "brightness": (1.6, 1.4, 1.25, 1.1, 1.05),
}
#: The middle of an infarct of the right middle cerebral artery, in MNI mm.
_INFARCT = np.array([44.0, -12.0, 18.0])


@dataclass(frozen=True, eq=False)
class Patient:
    """A simulated patient's brain, made from a ``healthy`` one by a warp and changes of tissue.

    Each voxel shows the healthy brain at ``shift`` (X, Y, Z, 3) world mm from it, and no fibre is
    rotated. ``mni`` (X, Y, Z, 3) is each healthy voxel's place in MNI mm. ``images`` (X, Y, Z) are
    the volume fractions ``brain``, ``white``, ``fluid``, ``ventricles``, ``infarct`` and
    ``flooded`` (turned to fluid), and the factors on tissue's ``diffusivity``, ``anisotropy`` and
    ``brightness``. ``fluid_level`` is fluid's b0 signal, and ``size`` scales the head's lengths.
    """

    healthy: Head
    mni: np.ndarray
    fluid_level: float
    images: dict[str, np.ndarray]
    shift: np.ndarray
    size: float = 1.0

    @classmethod
    def of(cls, brain: Head, mni: np.ndarray) -> "Patient":
        """A simulated patient that is still healthy, from a ``brain`` without skull or scalp.

        ``mni`` (X, Y, Z, 3) is each voxel's place in MNI mm.
        """
        signal = brain.signal(_axes(np.array([1000.0]))).clip(1e-6)
        s0 = signal[..., 0]
        left = signal[..., 1:].mean(axis=-1) / signal[..., 0]
        water, pure = np.exp(-1000 * np.array([WATER_DIFFUSIVITY, _PURE_TISSUE]))
        share = ((pure - left) / (pure - water)).clip(0, 1)
        zone = in_lateral_ventricles(mni)
        level = float(np.median(s0[zone & (share >= np.percentile(share[zone], 97))]))
        fluid = brain.mask * share / (share + (1 - share) * level / s0[brain.white_matter].mean())
        images = {"brain": brain.mask, "white": brain.white_matter, "fluid": fluid}
        images["ventricles"] = fluid * zone * (fluid > 0.15)
        images |= dict.fromkeys(("infarct", "flooded"), np.zeros(s0.shape))
        images |= dict.fromkeys(("diffusivity", "anisotropy", "brightness"), np.ones(s0.shape))
        images = {name: image.astype(np.float32) for name, image in images.items()}
        return cls(brain, mni, level, images, np.zeros(mni.shape, np.float32))

    @property
    def grid(self) -> Grid:
        """The patient's grid: the healthy brain's, scaled by ``size`` about the world's origin."""
        grid = self.healthy.grid
        return Grid(grid.shape, np.diag([*[self.size] * 3, 1]) @ grid.affine)

    @property
    def mask(self) -> np.ndarray:
        """A mask (X, Y, Z) of the brain with its fluid."""
        return self.images["brain"] > 0.5

    @property
    def white_matter(self) -> np.ndarray:
        """A mask (X, Y, Z) of the white matter that is neither infarcted nor turned to fluid."""
        return self.images["white"] - self.images["infarct"] - self.images["flooded"] > 0.5

    def millilitres(self, name: str) -> float:
        """The volume in ml of the patient's part ``name``, such as ``ventricles``."""
        return float(self.images[name].sum()) * self.grid.voxel_volume / 1000

    def warped(self, image: np.ndarray, order: int = 1) -> np.ndarray:
        """An image (X, Y, Z) or (X, Y, Z, N) of the healthy brain, warped to the patient's shape.

        ``order`` is that of the interpolating spline.
        """
        grid = self.healthy.grid
        return (
            sample(image, grid, grid.points() + self.shift, order) if self.shift.any() else image
        )

    def signal(self, gradients: Gradients) -> np.ndarray:
        """The patient's noise-free signal (X, Y, Z, N), for directions in world RAS+."""
        signal = self.healthy.signal(gradients)
        images = self.images
        signal = self.warped(signal, 3).clip(0)
        changed = (images["diffusivity"] != 1) | (images["anisotropy"] != 1)
        if changed.any():
            shells, shell_of = np.unique(gradients.bvals, return_inverse=True)
            axes = np.log(self.warped(self.healthy.signal(_axes(shells)), 3)[changed].clip(1e-6))
            s0, means = axes[:, :1], axes[:, 1:].reshape(len(axes), -1, 3).mean(-1)[:, shell_of]
            own = images["anisotropy"][changed, None] * (
                np.log(signal[changed].clip(1e-6)) - means
            )
            decay = images["diffusivity"][changed, None] * (means - s0 + own)
            signal[changed] = np.exp(s0 + decay.clip(max=0))
        water = self.fluid_level * np.exp(-WATER_DIFFUSIVITY * gradients.bvals, dtype=np.float32)
        flooded = images["flooded"][..., None]
        return (1 - flooded) * images["brightness"][..., None] * signal + flooded * water

    def bent(self, shift: np.ndarray) -> "Patient":
        """The patient warped, so that each voxel shows what lay ``shift`` from it.

        ``shift`` (X, Y, Z, 3) is in an adult's world mm, before any scaling by ``size``.
        """
        grid = self.healthy.grid
        stack = np.concatenate([self.shift, np.stack([*self.images.values()], axis=-1)], axis=-1)
        moved = _pulled(stack, grid, shift)
        images = dict(zip(self.images, np.moveaxis(moved[..., 3:], -1, 0), strict=True))
        return replace(self, images=images, shift=shift + moved[..., :3])

    def with_ventricles(self, millilitres: float) -> "Patient":
        """The patient with lateral ventricles grown to about this volume, pushing tissue aside."""
        return self._swollen("ventricles", millilitres).with_sharp_ventricles()

    def with_sharp_ventricles(self) -> "Patient":
        """The patient with pure fluid in the ventricles, whose walls growth has blurred."""
        return self._flooded(_inside(self.images["ventricles"]), "ventricles")

    def with_wide_sulci(self, millilitres: float) -> "Patient":
        """The patient with atrophy: about this many ml of tissue by sulci and skull turn fluid."""
        images = self.images
        around = images["fluid"] - images["ventricles"] + 0.3 * (1 - images["brain"])
        around = ndimage.gaussian_filter(around, 2 / self.grid.voxel_size)
        tissue = self.mask * (1 - images["fluid"]) * (1 - images["white"])
        last = -self._level_of(millilitres, tissue, -around)
        return self._flooded(self.mask * (1 - images["white"]) * (around / last - 0.5).clip(0, 1))

    def with_wet_patches(self, rise: float, rng: np.random.Generator) -> "Patient":
        """The patient with patches of wet tissue beside the ventricles.

        There diffusivity rises by up to the share ``rise``, and anisotropy falls.
        """
        wall = self.images["ventricles"] < 0.5
        distance = ndimage.distance_transform_edt(wall, self.grid.voxel_size)
        width = 8 * np.exp(0.4 * smooth_fields(self.grid, 1, 10.0, rng)[..., 0])
        wet = 1 + rise * np.exp(-((distance / width) ** 2))
        return self._altered(diffusivity=wet, anisotropy=1 / wet, brightness=wet**0.4)

    def with_infarct(self, millilitres: float, swollen: float) -> "Patient":
        """The patient with an acute infarct of ``millilitres`` in the right hemisphere.

        It then swells to about ``swollen`` ml, and moves the midline.
        """
        tissue = self.mask * (1 - self.images["fluid"]) * (self.warped(self.mni)[..., 0] > 5)
        distance = np.linalg.norm((self.warped(self.mni) - _INFARCT) / [0.8, 1.3, 1], axis=-1)
        radius = self._level_of(millilitres, tissue, distance)
        share = tissue * (0.5 + (radius - distance) / 3).clip(0, 1)
        return self.with_restriction(share, 0.6)._swollen("infarct", swollen)

    def with_restriction(self, share: np.ndarray, diffusivity: float) -> "Patient":
        """The patient with an infarct that fills a ``share`` (X, Y, Z) of each voxel.

        ``diffusivity`` is the factor on the diffusivity within it.
        """
        struck = replace(self, images=self.images | {"infarct": share.astype(np.float32)})
        return struck._altered(diffusivity=1 - (1 - diffusivity) * share, anisotropy=1 - share / 2)

    def as_infant(self, years: float) -> "Patient":
        """The patient at 0 to 2 years: smaller, wetter, brighter, and with less anisotropy."""
        at = {name: float(np.interp(years, _AGES, values)) for name, values in _INFANT.items()}
        white = ndimage.gaussian_filter(self.images["white"], 3 / self.grid.voxel_size)
        white = (2 * white).clip(max=1)
        young = self._altered(
            diffusivity=at["grey"] + white * (at["white"] - at["grey"]),
            anisotropy=at["anisotropy"],
            brightness=at["brightness"] ** (0.7 + 0.3 * white),
        )
        return replace(young, size=self.size * np.cbrt(at["volume"] / self.millilitres("brain")))

    def _level_of(self, millilitres: float, tissue: np.ndarray, image: np.ndarray) -> float:
        """The threshold of ``image`` (X, Y, Z) below which ``millilitres`` of the tissue lie.

        It is capped at the tissue's median. ``tissue`` (X, Y, Z) holds volume fractions.
        """
        share = min(1000 * millilitres / self.grid.voxel_volume / tissue.sum(), 0.5)
        return float(np.quantile(image, share, weights=tissue, method="inverted_cdf"))

    def _altered(self, **factors: np.ndarray | float) -> "Patient":
        """The patient with tissue properties multiplied by ``factors``, which leave fluid alone.

        Each is a number or (X, Y, Z), named ``diffusivity``, ``anisotropy`` or ``brightness``.
        """
        tissue = self.mask * (1 - self.images["fluid"])
        new = {
            name: (self.images[name] * (1 + tissue * (factor - 1))).astype(np.float32)
            for name, factor in factors.items()
        }
        return replace(self, images=self.images | new)

    def _flooded(self, share: np.ndarray, *names: str) -> "Patient":
        new = {
            name: (1 - (1 - self.images[name]) * (1 - share)).astype(np.float32)
            for name in ("flooded", "fluid", *names)
        }
        return replace(self, images=self.images | new)

    def _swollen(self, name: str, millilitres: float) -> "Patient":
        """The patient warped so that the part ``name`` grows to about ``millilitres``.

        ``name`` is ``ventricles`` or ``infarct``. Tissue flows away from it, within a fixed skull.
        """
        own = self.healthy.grid
        grid = own.with_resolution(_FLOW_VOXEL)
        parts = np.stack([self.images[each] for each in (name, "ventricles", "brain")], axis=-1)
        parts = regrid(parts, own, grid, 1)
        depth = ndimage.distance_transform_edt(parts[..., 2] > 0.5, grid.voxel_size)
        free = ndimage.gaussian_filter((depth / _HOLD).clip(max=1), 1.0)[..., None]
        target = 1000 * millilitres / grid.voxel_volume / self.size**3
        shift = np.zeros((*grid.shape, 3), np.float32)
        for _ in range(40):
            body, ventricles, _ = np.moveaxis(_pulled(parts, grid, shift), -1, 0)
            if name == "ventricles":
                source = body
                volume = np.sum(body + (1 - body) * _inside(body))
            else:
                # The ventricles are the first to give way.
                source = body - 2 * ventricles
                volume = body.sum()
            if abs(change := np.log(target / volume)) < 0.01:
                break
            step = -np.clip(1.5 * change, -_STEP, _STEP) * free * outflow(source, grid, _YIELDING)
            shift = step + _pulled(shift, grid, step)
        return self.bent(regrid(shift, grid, own, 3))


@dataclass(frozen=True)
class Condition:
    """A simulated patient's disease or age. The defaults leave an adult healthy.

    ``ventricles`` is the lateral ventricles' volume, ``atrophy`` that of the tissue lost, and
    ``infarct`` that of an acute infarct, all in ml. ``swelling`` multiplies the infarct's volume,
    ``wetness`` is the relative rise of diffusivity beside the ventricles, and ``age`` is an
    infant's, in years.
    """

    ventricles: float | None = None
    atrophy: float = 0
    wetness: float = 0
    infarct: float = 0
    swelling: float = 1
    age: float | None = None

    def given_to(self, patient: Patient, seed: int = 0) -> Patient:
        """The simulated patient with this condition applied. ``seed`` draws any wet patches."""
        if self.age is not None:
            patient = patient.as_infant(self.age)
        if self.ventricles:
            patient = patient.with_ventricles(self.ventricles)
        if self.atrophy:
            patient = patient.with_wide_sulci(self.atrophy)
        if self.wetness:
            patient = patient.with_wet_patches(self.wetness, np.random.default_rng(seed))
        if self.infarct:
            patient = patient.with_infarct(self.infarct, self.infarct * self.swelling)
        return patient


HEALTHY = Condition()


def _inside(ventricles: np.ndarray) -> np.ndarray:
    return (4 * ventricles - 2).clip(0, 1)


def _axes(b_values: np.ndarray) -> Gradients:
    """A gradient table of one b0, and then the three world axes at each b-value in s/mm²."""
    directions = np.tile(np.eye(3), (len(b_values), 1))
    return Gradients(np.r_[0, np.repeat(b_values, 3)], np.vstack([np.zeros(3), directions]))


def _pulled(images: np.ndarray, grid: Grid, shift: np.ndarray) -> np.ndarray:
    """Images (X, Y, Z, N) sampled at ``shift`` (X, Y, Z, 3) world mm from each voxel.

    The values at the faces continue beyond the grid.
    """
    return sample_held(images, grid, grid.points() + shift)
