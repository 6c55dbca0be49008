import sys

from rbtorch.cli import main

sys.exit(main())
