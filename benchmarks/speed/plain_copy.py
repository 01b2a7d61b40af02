"""What `speed conversion` measures against: python plain_copy.py FOLDER COPIES reads and writes each image."""

import sys
from pathlib import Path

import SimpleITK as sitk

if __name__ == "__main__":
    for path in Path(sys.argv[1]).iterdir():
        sitk.WriteImage(sitk.ReadImage(path), Path(sys.argv[2], path.name))
