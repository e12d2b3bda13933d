"""Classic DICOM series, with a file for each slice, written without the code under test."""

import numpy as np
from pydicom import Dataset, FileMetaDataset
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid

from testbed.hyperfine_export import NAME, STUDY_DATE

DIFFUSION = {"ImageType": ["ORIGINAL", "PRIMARY", "DIFFUSION", "NONE"], "ScanningSequence": "EP"}
GRADIENT_ECHO = {"ScanningSequence": "GR", "SequenceVariant": "SP", "RepetitionTime": 400}


def write_series(folder, number, name, data, table=None, size=4.0, echoes=(), **tags):
    """Axial slices of (X, Y, Z, N), whose axes run to the left, the back and the top.

    Volumes have the `Gradients` of ``table``, or the ``echoes`` in ms. Gives the paths (N, Z).
    """
    folder.mkdir(parents=True, exist_ok=True)
    paths = np.empty(data.shape[:1:-1], object)
    for count, (volume, z) in enumerate(np.ndindex(paths.shape), start=1):
        file = Dataset()
        file.file_meta = FileMetaDataset()
        file.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        entries = {
            "SOPClassUID": MRImageStorage,
            "SOPInstanceUID": generate_uid(entropy_srcs=[f"{number} {count}"]),
            "SeriesInstanceUID": generate_uid(entropy_srcs=[f"{number}"]),
            "StudyInstanceUID": generate_uid(entropy_srcs=[NAME]),
            "Modality": "MR",
            "Manufacturer": "Philips",
            "PatientName": NAME,
            "StudyDate": STUDY_DATE,
            "AcquisitionTime": f"10{number:02}00",
            "SeriesNumber": number,
            "InstanceNumber": count,
            "SeriesDescription": name,
            "ProtocolName": name,
            "PatientPosition": "HFS",
            "MRAcquisitionType": "2D",
            "MagneticFieldStrength": 3,
            "RepetitionTime": 6000,
            "EchoTime": echoes[volume] if echoes else 80,
            "EchoNumbers": volume + 1 if echoes else 1,
            "InPlanePhaseEncodingDirection": "COL",
            "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
            "ImagePositionPatient": [-48, -52, size * z - 44],
            "PixelSpacing": [size, size],
            "SliceThickness": size,
        }
        if table is not None:
            entries["DiffusionBValue"] = table.bvals[volume]
            entries["DiffusionGradientOrientation"] = list(table.directions[volume] * [-1, -1, 1])
        for keyword, value in (entries | tags).items():
            setattr(file, keyword, value)
        file.set_pixel_data(data[:, :, z, volume].T.round().astype("u2", "C"), "MONOCHROME2", 16)
        paths[volume, z] = folder / f"{number}-{count}.dcm"
        file.save_as(paths[volume, z], enforce_file_format=True)
    return paths
