"""Names that a model's C interface would share with the system's."""

from __future__ import annotations

from pathlib import Path

from nnjit.errors import Code, Diagnostic

# What the headers of glibc, musl, newlib, macOS and Windows define with an ending that nnjit uses.
SYSTEM_MACROS = {
    **dict.fromkeys(("F_OK", "R_OK", "W_OK", "X_OK"), "unistd.h"),
    **dict.fromkeys(("DRV_OK", "IDH_OK", "MB_OK", "PWR_OK", "S_OK"), "windows.h"),
    **dict.fromkeys(("TELCMD_OK", "TELOPT_OK"), "arpa/telnet.h"),
    "EX_OK": "sysexits.h",
    "MCHECK_OK": "mcheck.h",
    "MM_OK": "fmtmsg.h",
    "PS_OK": "proc_service.h",
    "REG_OK": "regex.h",
    "TD_OK": "thread_db.h",
    "TIME_OK": "sys/timex.h",
    "Z_OK": "zlib.h",
}
_SYSTEM_FUNCTIONS = {"svc_run": "rpc/svc.h"}
# Those of C and POSIX, and those that the C libraries include in them or add to them.
_SYSTEM_HEADERS = """
    aio alloca assert byteswap complex cpio ctype dirent dlfcn elf endian err errno error fcntl
    features fenv float fmtmsg fnmatch ftw getopt glob grp iconv inttypes iso646 langinfo libgen
    libintl limits link locale malloc math memory monetary mqueue ndbm netdb newlib nl_types paths
    poll pthread pwd regex sched search semaphore setjmp shadow signal spawn stdalign stdarg
    stdatomic stdbit stdbool stdckdint stddef stdint stdio stdlib stdnoreturn string strings syscall
    syslog tar termios tgmath threads time uchar ucontext unistd utime utmpx values wait wchar
    wctype windows wordexp
"""


def clash_warnings(name: str, header: Path | None) -> tuple[Diagnostic, ...]:
    """The names stay, since programs may already use them."""
    if not header:
        return ()
    found, rename = [], f"`--name {name}_model`"
    if owner := SYSTEM_MACROS.get(macro := f"{name.upper()}_OK"):
        message = f"<{owner}> defines `{macro}` too, and keeps it in a file that includes both"
        found.append((message, f"compare statuses with 0, or use {rename}"))
    if owner := _SYSTEM_FUNCTIONS.get(function := f"{name}_run"):
        found.append((f"<{owner}> declares a function `{function}` too", f"use {rename}"))
    if header.suffix == ".h" and header.stem in _SYSTEM_HEADERS.split():
        message = f"`{header}` hides the system's <{header.name}> if `-I` names its folder"
        found.append((message, "choose another name with `-o`"))
    return tuple(Diagnostic(Code.NAME_CLASH, message, hint=hint) for message, hint in found)
