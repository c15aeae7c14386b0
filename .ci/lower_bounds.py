"""Print each dependency of the package, pinned to its lower bound."""

import tomllib

with open("pyproject.toml", "rb") as file:
    for requirement in tomllib.load(file)["project"]["dependencies"]:
        print(requirement.split(",")[0].replace(">=", "=="))
