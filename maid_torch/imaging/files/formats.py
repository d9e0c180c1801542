"""The formats, by their extensions."""

from pathlib import Path

FORMATS = {
    ".png": "PNG",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".tif": "TIFF",
    ".tiff": "TIFF",
    ".bmp": "BMP",
    ".webp": "WEBP",
    ".npy": "NPY",
    ".gif": "GIF",
    ".pgm": "PPM",
    ".ppm": "PPM",
    ".pnm": "PPM",
    ".nii": "NIFTI",
    ".nii.gz": "NIFTI",
}
READ = "TIFF, PNG, JPEG, BMP, WebP, GIF, PGM, PPM, .npy and NIfTI"

RAW = (".dng", ".cr2", ".cr3", ".nef", ".nrw", ".arw", ".raf", ".orf", ".rw2", ".pef", ".srw")

FOREIGN = dict.fromkeys(
    RAW,
    "a camera's raw file, which is not read. Develop it to a 16-bit TIFF with noise reduction off, "
    "in darktable or RawTherapee, or with LibRaw's `dcraw_emu -6 -T`",
) | {
    ".dcm": "DICOM, which is not read. Convert it to NIfTI with dcm2niix, or save "
    "pydicom.dcmread(file).pixel_array with numpy.save",
    ".mat": "a MATLAB .mat file, which is not read. Write the array to TIFF from MATLAB, or save "
    "scipy.io.loadmat(file)[name] with numpy.save",
    ".npz": "a NumPy .npz archive, which is not read. Save numpy.load(file)[name] with numpy.save",
}


def suffix_of(path: Path) -> str:
    return ".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix.lower()
