"""For the manual's reference: a result's signature lists its public fields alone."""

from typing import Any

import griffe


class PublicFields(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        for member in pkg.members.values():
            if isinstance(member, griffe.Module):
                self.on_package(pkg=member)
            elif isinstance(member, griffe.Class) and "__init__" in member.members:
                made = member["__init__"]
                public = (x for x in made.parameters if not x.name.startswith("_"))
                made.parameters = griffe.Parameters(*public)
