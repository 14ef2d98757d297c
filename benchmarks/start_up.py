"""How long a user waits for help and for the demo, beside importing numba."""

import sys

from benchmarks.measure import EXAMPLE, SPA_TEST, measure, print_table, report_targets, scan


def main() -> int:
    commands = {
        "`python -c 'import numba'`": (sys.executable, "-c", "import numba"),
        "`spa-test --help`": (*SPA_TEST, "--help"),
        "the demo, with its kernels cached": scan(EXAMPLE, "--vcf", f"{EXAMPLE}.vcf.gz"),
    }
    seconds = {name: measure(*command, repeats=3).seconds for name, command in commands.items()}
    peer, for_help, for_demo = seconds.values()
    print_table(
        ["command", "wall s", "÷ the first"],
        [[name, f"{taken:.2f}", f"{taken / peer:.2f}"] for name, taken in seconds.items()],
    )
    return report_targets({"help under 0.3 s": for_help < 0.3, "demo under 4 s": for_demo < 4})


if __name__ == "__main__":
    sys.exit(main())
