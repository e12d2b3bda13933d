"""A scan as a Hyperfine scanner is said to export it, written without the code under test."""

import numpy as np
from pydicom import Dataset, FileMetaDataset
from pydicom.uid import (
    EnhancedMRImageStorage,
    ExplicitVRLittleEndian,
    ImplicitVRLittleEndian,
    generate_uid,
)

NAME, BIRTH_DATE, STUDY_DATE = "Simulated^Patient", "19571231", "20240229"
TO_LPS = np.array([-1.0, -1.0, 1.0])


def export(scan, folder, tags="DS", implicit=False, serial="HF-1"):
    """A file for each volume, and an ADC map. ``tags`` is the scale tags' type, or None."""
    folder.mkdir(parents=True, exist_ok=True)
    weighted = ~scan.gradients.is_b0
    adc = np.log(scan.mean_b0.clip(1) / scan.mean_weighted.clip(1)).clip(0)
    volumes = [*np.moveaxis(scan.data, 3, 0), adc]
    names = [*np.where(weighted, "DWI", "DWI (b=0)"), "ADC mapping"]
    for index, (volume, name) in enumerate(zip(volumes, names, strict=True)):
        file = _file(volume, scan.affine, index + 3, str(name), tags, serial)
        diffusion = _item(DiffusionBValue=float(scan.gradients.bvals[index % len(weighted)]))
        if index < len(weighted) and weighted[index]:
            vector = (scan.gradients.directions[index] * TO_LPS).tolist()
            diffusion.DiffusionGradientDirectionSequence = [
                _item(DiffusionGradientOrientation=vector)
            ]
        file.SharedFunctionalGroupsSequence[0].MRDiffusionSequence = [diffusion]
        file.file_meta = FileMetaDataset()
        file.file_meta.TransferSyntaxUID = (
            ImplicitVRLittleEndian if implicit else ExplicitVRLittleEndian
        )
        # The names run against the series numbers.
        file.save_as(folder / f"IM{99 - index}", enforce_file_format=True)


def _item(**entries):
    item = Dataset()
    for name, value in entries.items():
        setattr(item, name, value)
    return item


def _file(volume, affine, number, description, tags, serial):
    low, high = float(volume.min()), float(volume.max())
    frames = np.round(4095 * (volume - low) / (high - low)).astype("<u2").T
    axes, origin = affine[:3, :3].T * TO_LPS, affine[:3, 3] * TO_LPS
    sizes = np.linalg.norm(axes, axis=1)

    def rounded(values):
        return np.round(values, 6).ravel().tolist()

    shared = _item(
        PlaneOrientationSequence=[
            _item(ImageOrientationPatient=rounded(axes[:2] / sizes[:2, None]))
        ],
        PixelMeasuresSequence=[
            _item(PixelSpacing=rounded(sizes[1::-1]), SliceThickness=round(sizes[2], 4))
        ],
        PixelValueTransformationSequence=[_item(RescaleSlope=1, RescaleIntercept=0)],
        MRImagingModifierSequence=[_item(TransmitterFrequency=2.725)],
        MREchoSequence=[_item(EffectiveEchoTime=77.7)],
    )
    file = _item(
        SOPClassUID=EnhancedMRImageStorage,
        SOPInstanceUID=generate_uid(entropy_srcs=[serial, str(number)]),
        ImageType=["DERIVED" if "ADC" in description else "ORIGINAL", "PRIMARY", "M", "NONE"],
        Modality="MR",
        Manufacturer="Hyperfine Research",
        DeviceSerialNumber=serial,
        PatientName=NAME,
        PatientID="7654321",
        PatientBirthDate=BIRTH_DATE,
        StudyDate=STUDY_DATE,
        SeriesNumber=number,
        SeriesDescription=description,
        MRAcquisitionType="3D",
        RepetitionTime=700,
        SamplesPerPixel=1,
        PhotometricInterpretation="MONOCHROME2",
        NumberOfFrames=len(frames),
        Rows=frames.shape[1],
        Columns=frames.shape[2],
        BitsAllocated=16,
        BitsStored=16,
        HighBit=15,
        PixelRepresentation=0,
        PixelData=frames.tobytes(),
        SharedFunctionalGroupsSequence=[shared],
        PerFrameFunctionalGroupsSequence=[
            _item(
                PlanePositionSequence=[_item(ImagePositionPatient=rounded(origin + k * axes[2]))]
            )
            for k in range(len(frames))
        ],
    )
    if tags:
        file.add_new(0x03510010, "LO", "Hyperfine Private Creator")
        for offset, value in enumerate((low, high, 4095.0)):
            file.add_new(0x03511000 + offset, tags, f"{value:.9g}" if tags == "DS" else value)
    return file
