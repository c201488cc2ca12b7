"""`sparkglm score` as a Spark application: spark-submit jobs/score.py conf/flights.toml"""

import sys

from sparkglm.cli import main

if __name__ == "__main__":
    sys.exit(main(["score", *sys.argv[1:]]))
