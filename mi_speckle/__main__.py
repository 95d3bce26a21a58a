import sys

from mi_speckle.cli import main

sys.exit(main())
