"""`sparkglm fit` as a Spark application: spark-submit jobs/fit.py conf/flights.toml"""

import sys

from sparkglm.cli import main

if __name__ == "__main__":
    sys.exit(main(["fit", *sys.argv[1:]]))
