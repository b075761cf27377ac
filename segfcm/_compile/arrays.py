"""Annotations that give a compiled function its one signature. All arrays are contiguous."""

from typing import Annotated

import numpy as np

Float1D = Annotated[np.ndarray, np.float32, 1]
Float2D = Annotated[np.ndarray, np.float32, 2]
Float3D = Annotated[np.ndarray, np.float32, 3]
Float4D = Annotated[np.ndarray, np.float32, 4]
Double1D = Annotated[np.ndarray, np.float64, 1]
Double2D = Annotated[np.ndarray, np.float64, 2]
Double3D = Annotated[np.ndarray, np.float64, 3]
Byte1D = Annotated[np.ndarray, np.uint8, 1]
Byte2D = Annotated[np.ndarray, np.uint8, 2]
Byte3D = Annotated[np.ndarray, np.uint8, 3]
Bool1D = Annotated[np.ndarray, np.bool_, 1]
Sign1D = Annotated[np.ndarray, np.int8, 1]
Label1D = Annotated[np.ndarray, np.int32, 1]
Index1D = Annotated[np.ndarray, np.int64, 1]
