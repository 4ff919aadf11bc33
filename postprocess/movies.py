"""Movies of runs. Frames go to the encoder one at a time, so a run of any length will do."""

from collections.abc import Callable, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import imageio_ffmpeg
import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg

from hpc import worded
from postprocess.errors import RunFileError
from postprocess.figures.limits import restyled
from postprocess.figures.style import STYLE
from postprocess.output_files import replacing, require_suffix
from postprocess.reading.run_file import RunReader
from postprocess.registry import figures_of

_ENCODINGS = {
    ".mp4": {
        "codec": "libx264",
        "pix_fmt_out": "yuv420p",
        "output_params": ["-crf", "18", "-threads", "2", "-movflags", "+faststart"],
    },
    # A palette for each frame, since one for all would keep every frame in memory.
    ".gif": {
        "codec": "gif",
        "pix_fmt_out": "pal8",
        "output_params": [
            "-filter_complex",
            "split[a][b];[a]palettegen=stats_mode=single[p];[b][p]paletteuse=new=1:dither=none",
        ],
    },
}


def write_movie(
    run: RunReader,
    output: Path,
    frames: Sequence[int],
    fps: float = 15,
    dpi: float = 100,
    progress: Callable[[int], None] = lambda _done: None,
    limits: Any = None,
    cmap: Any = None,
) -> None:
    """`herdsim movie`: draws the frames with these indices, and encodes them as .mp4 or .gif.

    The model's `film` makes one figure and updates it for each frame. `progress` is called with the
    number of frames that are done.
    """
    encoding = _ENCODINGS[require_suffix(output, "movie", list(_ENCODINGS))]
    if not (film := getattr(figures_of(run.model), "film", None)):
        what = "is a steady state, which does not move" if run.steady else "has no movie"
        raise RunFileError(f"{run.path} {what}. Use {worded('herdsim plot', 'plot')}.")
    try:
        imageio_ffmpeg.get_ffmpeg_exe()
    except RuntimeError:
        raise RunFileError(
            "no ffmpeg was found. Install one, or name it in IMAGEIO_FFMPEG_EXE."
        ) from None
    with matplotlib.rc_context(STYLE), replacing(output) as draft:
        figure, show = film(run, frames)
        canvas = FigureCanvasAgg(restyled(figure, limits, cmap))
        # Players need even sides. The spare quarter pixel keeps rounding from losing one.
        size = [2 * round(inches * dpi / 2) for inches in figure.get_size_inches()]
        figure.set(dpi=dpi, size_inches=[(pixels + 0.25) / dpi for pixels in size])
        canvas.draw()
        figure.set_layout_engine("none")  # or the panels would shift as their titles change
        options = {"quality": None, "macro_block_size": 1, "ffmpeg_log_level": "error"} | encoding
        encoder = imageio_ffmpeg.write_frames(str(draft), size, "rgba", fps=fps, **options)
        with closing(encoder):
            encoder.send(None)
            for done, index in enumerate(frames, 1):
                show(index)
                canvas.draw()
                encoder.send(bytes(canvas.buffer_rgba()))
                progress(done)
        # The library does not look at the encoder's exit code, so a full disk could go unseen.
        try:
            written = imageio_ffmpeg.count_frames_and_secs(str(draft))[0]
        except RuntimeError:
            written = 0
        if written < len(frames):
            raise OSError(f"ffmpeg wrote {written} of {len(frames)} frames. Is the disk full")
