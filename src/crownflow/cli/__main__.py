import sys

from crownflow.cli import main

sys.exit(main())
