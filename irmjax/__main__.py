import sys

from irmjax.cli import main

sys.exit(main())
