"""Run as a program: `cmm` commands, without what macOS or Windows lacks or pip leaves out there.

It prints each command's exit status, output and errors as JSON.
"""

import contextlib
import ctypes
import enum
import io
import json
import os
import platform
import shutil
import signal
import subprocess  # noqa: F401  On Windows it needs nothing that is hidden here; on Linux it does
import sys

import psutil  # noqa: F401  The same

MODULES = "deepspeed accelerate wandb triton fcntl resource termios pwd grp"
OF_OS = "sched_getaffinity sched_setaffinity uname fork killpg getpgid setsid O_DIRECTORY statvfs"
OF_SIGNAL = "SIGUSR1 SIGUSR2 SIGKILL SIGHUP SIGALRM pthread_sigmask alarm"


def hide_from_us(module, names):
    """Other libraries can tell that this is Linux, and so may use what it has."""
    hidden = {name: vars(module).pop(name) for name in names.split()}

    def look_up(name):
        if name not in hidden or sys._getframe(1).f_globals["__name__"].startswith("cmm_dist"):
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        return hidden[name]

    module.__getattr__ = look_up


def hide():
    sys.modules.update(dict.fromkeys(MODULES.split()))
    hide_from_us(os, OF_OS)
    hide_from_us(signal, OF_SIGNAL)
    kept = {number.name: number.value for number in signal.Signals if number.name in vars(signal)}
    signal.Signals = enum.IntEnum("Signals", kept)
    os.environ["PATH"] = ""  # no compiler
    os.environ["USERNAME"] = "user"  # Windows sets it, and torch 2.11 needs it without `pwd`
    platform.libc_ver = lambda *_: ("", "")
    real_open, real_library = os.open, ctypes.CDLL.__init__

    def open_no_folder(path, *more, **named):
        if os.path.isdir(path):  # noqa: PTH112
            raise PermissionError(13, "Permission denied")
        return real_open(path, *more, **named)

    def named_library(self, name, *more, **named):
        real_library(self, os.fspath(name), *more, **named)  # None is a TypeError, as on Windows

    os.open, ctypes.CDLL.__init__, shutil._use_fd_functions = open_no_folder, named_library, False


if __name__ == "__main__":
    hide()
    from cmm_dist.cli import main

    results = []
    for command in json.loads(sys.argv[1]):
        out, err = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            results.append([main(command), out.getvalue(), err.getvalue()])
    print(json.dumps(results))
