"""Print a pip constraint that pins each dependency to the oldest release that setup.cfg allows."""

import configparser
import re

config = configparser.ConfigParser()
config.read("setup.cfg")
extras = config["options.extras_require"]
wanted = "\n".join([config["options"]["install_requires"], extras["data"], extras["dask"]])
for name, version in re.findall(r"^([\w-]+)(?:\[[\w,]+\])?>=([\d.]+)", wanted, re.MULTILINE):
    print(f"{name}=={version}")
