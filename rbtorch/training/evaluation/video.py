"""An episode's frames as a GIF or MP4 file."""

import logging
import math
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from rbtorch._files import atomic_write

log = logging.getLogger(__name__)

_NEEDS_EXTRA = 'needs the video extra: install it with pip install ".[video]"'
_PACKAGES = {".gif": ("PIL",), ".mp4": ("imageio", "imageio_ffmpeg")}
#: A GIF is held in memory until it is whole.
_MOST_FRAMES = {".gif": 1001, ".mp4": 30_001}
#: Viewers slow down a GIF that is any faster.
_FASTEST_GIF = 50
_SMALLEST_SIDE = 160


class Video:
    """Refuses at once what it could not write later."""

    def __init__(self, path: str | Path) -> None:
        self._path = Path(path).expanduser()
        self._kind = self._path.suffix.lower()
        if self._kind not in _PACKAGES or self._path.is_dir():
            raise ValueError(f"a video is a file that ends in .gif or .mp4, not {path}")
        if not all(map(find_spec, _PACKAGES[self._kind])):
            raise ImportError(f"a video {_NEEDS_EXTRA}")

    @contextmanager
    def headless(self, env: gym.Env) -> Iterator[None]:
        """Draw with no screen or sound, and say why if that fails."""
        name = type(env.unwrapped).__name__
        modes = env.metadata.get("render_modes")
        if type(env.unwrapped).render is gym.Env.render or (modes and "rgb_array" not in modes):
            raise ValueError(f"{name} cannot be filmed: it has no render_mode rgb_array")
        settings = {"SDL_VIDEODRIVER": "dummy", "SDL_AUDIODRIVER": "dummy"}
        settings["PYGAME_HIDE_SUPPORT_PROMPT"] = "1"
        if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ):
            settings["MUJOCO_GL"] = "egl"
        settings = {key: value for key, value in settings.items() if key not in os.environ}
        os.environ.update(settings)
        try:
            yield
        except gym.error.DependencyNotInstalled as error:
            raise ImportError(f"drawing {name} {_NEEDS_EXTRA} ({error})") from error
        except Exception as error:
            if "MUJOCO_GL" not in settings or not hasattr(env.unwrapped, "mujoco_renderer"):
                raise
            raise OSError(
                f"MuJoCo cannot draw without a screen here ({error}): install the system's EGL "
                "library, or its OSMesa library and set MUJOCO_GL=osmesa"
            ) from error
        finally:
            for key in settings:
                del os.environ[key]

    def write(self, frames: Iterator[Any], fps: float | None) -> None:
        fps, most = fps or 30, _MOST_FRAMES[self._kind]
        stride = math.ceil(fps / _FASTEST_GIF) if self._kind == ".gif" else 1
        kept = islice(frames, 0, None, stride)
        images = map(_as_image, islice(kept, most))
        with atomic_write(self._path) as file:
            (_write_gif if self._kind == ".gif" else _write_mp4)(file, images, fps / stride)
        if next(kept, None) is not None:
            log.warning(f"The video ends after {most:,} frames, before its episode does.")
        log.info(f"Video: {self._path}")


def _as_image(frame: Any) -> np.ndarray:
    """Bytes [height, width, 3], large enough to see, and of even sizes, as MP4 needs."""
    image = np.asarray(frame)
    if image.ndim != 3 or image.shape[2] not in (3, 4):
        raise ValueError(
            "the environment's render() gave no RGB image: make it with render_mode='rgb_array'"
        )
    if image.dtype.kind == "f" and image.max() <= 1:  # As MinAtar draws.
        image = image * 255
    zoom = math.ceil(_SMALLEST_SIDE / max(image.shape[:2]))
    image = image[..., :3].astype(np.uint8).repeat(zoom, 0).repeat(zoom, 1)
    return np.pad(image, [(0, image.shape[0] % 2), (0, image.shape[1] % 2), (0, 0)], "edge")


def _write_gif(file: Any, images: Iterator[np.ndarray], fps: float) -> None:
    # imageio would hand Pillow all frames in full colour, at four times the memory.
    from PIL import Image

    frames = (Image.fromarray(each).quantize(method=Image.Quantize.FASTOCTREE) for each in images)
    options = {"save_all": True, "duration": 1000 / fps, "loop": 0, "optimize": False}
    next(frames).save(file, "GIF", append_images=frames, **options)


def _write_mp4(file: Any, images: Iterator[np.ndarray], fps: float) -> None:
    import imageio.v2 as imageio

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "video.mp4")
        writer: Any = imageio.get_writer(path, fps=fps, macro_block_size=2)
        with writer:
            for image in images:
                writer.append_data(image)
        file.write(path.read_bytes())
