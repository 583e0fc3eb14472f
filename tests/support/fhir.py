"""A small FHIR R4 server, which validates what it is given and answers searches one match to a page."""

import json
import re
from urllib.parse import urlencode

from fhir.resources.R4B import get_fhir_model_class
from werkzeug import Response

from tests.support.loopback import Loopback

_ELEMENTS = {"patient": "subject", "basedon": "basedOn", "based-on": "basedOn"}


def _json(document, status=200, **options):
    return Response(json.dumps(document), status, mimetype="application/fhir+json", **options)


class Fhir(Loopback):
    def __init__(self):
        super().__init__(self._answer)
        self.base, self.resources = f"{self.url}/fhir", {}
        self.takes_client_ids, self.ignores_parameters = True, False

    def add(self, kind, name, **elements):
        self.resources[f"{kind}/{name}"] = {"resourceType": kind, "id": name, **elements}
        return {"reference": f"{kind}/{name}"}

    def _answer(self, request):
        path = request.path.removeprefix("/fhir/")
        if request.method == "GET" and "/" in path:
            return _json(self.resources[path]) if path in self.resources else Response(status=404)
        if request.method == "GET":
            return self._search(path, request.args.to_dict())
        if request.method == "PUT" and not self.takes_client_ids:
            return Response(status=405)
        resource = json.loads(request.data)
        get_fhir_model_class(resource["resourceType"]).model_validate(resource)
        path = path if request.method == "PUT" else f"{path}/made-{len(self.resources)}"
        self.resources[path] = resource
        return Response(status=201, headers={"Location": f"{self.base}/{path}/_history/1"})

    def _search(self, kind, query):
        page = int(query.pop("page", 0))
        ((name, value),) = query.items()
        found = [each for each in self.resources.values() if each["resourceType"] == kind]
        if not self.ignores_parameters:
            wanted = json.dumps(re.sub(r"\\(.)", r"\1", value.removeprefix("urn:dicom:uid|")))
            found = [each for each in found if wanted in json.dumps(each.get(_ELEMENTS.get(name, name)))]
        following = {"relation": "next", "url": f"{self.base}/{kind}?{urlencode(query | {'page': page + 1})}"}
        entries = [{"resource": each} for each in found[page : page + 1]]
        return _json({"resourceType": "Bundle", "entry": entries, "link": [following] * (page + 1 < len(found))})
