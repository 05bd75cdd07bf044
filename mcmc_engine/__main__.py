import sys


def main() -> None:
    """The command `mcmc-engine`. Ctrl-C may come while its modules are still being imported."""
    try:
        from mcmc_engine import cli

        cli.main()
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    main()
