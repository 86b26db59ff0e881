import sys

from rbsm_opt.cli import main

if __name__ == "__main__":
    sys.exit(main())
