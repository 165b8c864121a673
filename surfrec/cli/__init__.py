"""The `surfrec` command. Its modules import nothing heavy until a command runs."""

import ctypes
import gc
import io
import os
import signal
import sys

import typer

from surfrec.cli.command_wrappers import with_checked_numbers
from surfrec.cli.commands.compare import compare
from surfrec.cli.commands.demo import demo
from surfrec.cli.commands.derived_products import derive
from surfrec.cli.commands.edit import edit
from surfrec.cli.commands.examples import examples
from surfrec.cli.commands.fuse import fuse, ground, scan
from surfrec.cli.commands.inspection import export, info, view
from surfrec.cli.commands.measurements import measure
from surfrec.cli.commands.photogrammetry import depth, multiview, satellite, stereo
from surfrec.cli.commands.shape_from_x import focus, normals, photometric, shading
from surfrec.cli.commands.track import track
from surfrec.cli.terminal import say
from surfrec.exceptions import InputError, naming_flags

app = typer.Typer(
    help="Surfaces from images, with an honest uncertainty at every point.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    demo,
    examples,
    stereo,
    multiview,
    satellite,
    depth,
    photometric,
    normals,
    shading,
    focus,
    fuse,
    ground,
    scan,
    track,
    view,
    info,
    edit,
    measure,
    derive,
    compare,
    export,
):
    app.command()(with_checked_numbers(command))


def _print_version(asked: bool) -> None:
    if asked:
        from surfrec import __version__

        print(f"surfrec {__version__}")
        raise typer.Exit


@app.callback()
def _top(version: bool = typer.Option(False, "--version", callback=_print_version, help="Print the version.")) -> None:
    """Holds the options that come before a command."""


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0, with 2 for input that cannot be used, and with 1 for anything else."""
    try:
        with naming_flags():
            app(arguments, prog_name="surfrec")
    except InputError as error:
        _fail(str(error), 2)
    except MemoryError:
        _fail("out of memory. Lower --memory, or choose larger cells with --cell.", 1)
    except OSError as error:
        _fail(f"{error}. Check the free space and the permissions; any earlier result is unchanged.", 1)
    except SystemExit as stop:
        if stop.code == 130:  # typer's status for Ctrl-C
            _fail("interrupted. Any earlier result is unchanged.", 1)
        raise


def launch() -> None:
    """The installed command. Collecting garbage while libraries load, and again at exit, takes half a second."""
    gc.set_threshold(500_000)  # more objects than the libraries make
    _reuse_freed_memory()
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")  # its idle threads then spin for 2¹⁶ cycles, and not 2²⁸
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that it ends as Ctrl-C does, and cleans up
    for stream in (sys.stdout, sys.stderr):  # a console without Unicode shows what it lacks as escapes
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        main()
    except Exception as error:
        if os.environ.get("SURFREC_TRACEBACK"):
            raise
        _fail(
            f"surfrec failed in a way that it did not foresee ({error!r}). Any earlier result is unchanged. "
            "Please report it, with what SURFREC_TRACEBACK=1 then prints.",
            1,
        )
    finally:
        gc.freeze()


def _reuse_freed_memory() -> None:
    """Have glibc keep freed rasters for the next ones. Taking fresh pages each time costs a twentieth of a run."""
    if sys.platform == "linux" and (configure := getattr(ctypes.CDLL(None), "mallopt", None)):
        trim_threshold, mmap_threshold, max_mappings, max_arenas = -1, -3, -4, -8  # as in malloc.h
        configure(trim_threshold, 128 << 20)
        configure(mmap_threshold, 32 << 20)
        configure(max_arenas, 1)  # so that one thread can use what another has freed
        if sys.argv[1:2] == ["multiview"]:  # whose hundreds of tiles and depth maps take large arrays of equal sizes
            configure(max_mappings, 0)
            configure(trim_threshold, 512 << 20)


def _fail(message: str, status: int) -> None:
    say(f"error: {message}", error=True)
    sys.exit(status)
