"""Files on a real socket, served as a web server, S3 and Cloud Storage's JSON API all would."""

import json
import re
import zlib
from xml.sax.saxutils import escape

from werkzeug import Response

from tests.support.loopback import Loopback

_PAGE = 3


class FileServer(Loopback):
    """Its one bucket is called lab."""

    def __init__(self):
        super().__init__(lambda request: self.refusal or self._answer(request))
        self.refusal = None
        self.files, self.sent, self.has_ranges, self.bills_readers = {}, 0, True, False

    def _answer(self, request):
        google = re.fullmatch(r"(/download)?/storage/v1/b/lab/o(?:/(.+))?", request.path)
        key = google[2] if google else request.path.removeprefix("/lab").removeprefix("/")
        if self.bills_readers and not (request.args.get("userProject") or request.headers.get("x-amz-request-payer")):
            error = {"error": {"message": "Bucket is a requester pays bucket but no user project provided."}}
            return Response(json.dumps(error), 400) if google else Response(status=403)
        if not key:
            return self._listing(request.args, bool(google))
        if key not in self.files:
            return Response(status=404)
        data, facts = self.files[key], self._facts(key)
        if google and not google[1]:
            return Response(json.dumps(facts))
        if (request.args.get("ifGenerationMatch") or request.headers.get("If-Match", "").strip('"')) not in (
            "",
            facts["generation"],
        ):
            return Response(status=412)
        reply = Response(data, headers={"ETag": f'"{facts["generation"]}"'})
        if self.has_ranges and request.range and (span := request.range.range_for_length(len(data))):
            reply.data, reply.status_code = data[slice(*span)], 206
            reply.headers["Content-Range"] = request.range.to_content_range_header(len(data))
        self.sent += len(reply.data) * (request.method == "GET")
        return reply

    def _facts(self, key):
        return {"name": key, "size": str(len(self.files[key])), "generation": str(zlib.crc32(self.files[key]) + 1)}

    def _listing(self, query, is_google):
        prefix, start = query.get("prefix", ""), int(query.get("pageToken") or query.get("continuation-token") or 0)
        rests = [key.removeprefix(prefix) for key in self.files if key.startswith(prefix)]
        names = sorted({prefix + (re.sub("/.*", "/", rest) if query.get("delimiter") else rest) for rest in rests})
        page, token = names[start : start + _PAGE], str(start + _PAGE) if names[start + _PAGE :] else ""
        objects, folders = [self._facts(each) for each in page if each in self.files], sorted({*page} - {*self.files})
        if is_google:
            return Response(
                json.dumps({"items": objects, "prefixes": folders} | ({"nextPageToken": token} if token else {}))
            )
        entry = '<Contents><Key>{}</Key><Size>{size}</Size><ETag>"{generation}"</ETag></Contents>'
        parts = [entry.format(escape(each["name"]), **each) for each in objects]
        parts += [f"<CommonPrefixes><Prefix>{escape(each)}</Prefix></CommonPrefixes>" for each in folders]
        more = f"<IsTruncated>true</IsTruncated><NextContinuationToken>{token}</NextContinuationToken>" * bool(token)
        return Response(f"<ListBucketResult>{more}{''.join(parts)}</ListBucketResult>")
