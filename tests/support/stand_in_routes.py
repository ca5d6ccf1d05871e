"""The stand-in Hub's repositories and HTTP routes. stand_in_hub.py says how to start it."""

import base64
import hashlib
import json
import os
import re
from collections import Counter
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from http.server import BaseHTTPRequestHandler
from itertools import count
from urllib.parse import parse_qs, unquote, urlencode, urlsplit

import yaml

TOKEN, READ_TOKEN, OTHER_TOKEN = (f"hf_{name:x<34}" for name in ("madeUpWrite", "madeUpRead", "madeUpOther"))
USERS = {TOKEN: "me", READ_TOKEN: "me", OTHER_TOKEN: "other"}
LARGE_FILES = (".safetensors", ".parquet", ".bin")
# Far below the real sizes, so that small files take the multipart route too.
PART_BYTES = 200_000
# The real Hub's limits. It only advises the first, and times out on larger commits; here they are refused.
LIMITS = {"commit files": 100, "folder entries": 10_000, "page entries": 1000, "requests": 1000, "commits": 128}
WINDOW_SECONDS = {"requests": 300, "commits": 3600}
DATE = "2025-01-01T00:00:00.000Z"
_commit_numbers = count()


class Refusal(Exception):
    def __init__(self, status, message, code=None, headers=None):
        self.status, self.message = status, message
        self.headers = {"X-Error-Message": message} | ({"X-Error-Code": code} if code else {}) | (headers or {})


@dataclass
class Commit:
    title: str
    files: dict
    parent: "Commit | None" = None
    sha: str = field(
        default_factory=lambda: hashlib.sha1(f"{os.getpid()} {next(_commit_numbers)}".encode()).hexdigest()
    )

    def history(self):
        return [self, *(self.parent.history() if self.parent else [])]


@dataclass
class Repo:
    id: str
    url: str
    private: bool
    refs: dict = field(default_factory=lambda: {"main": Commit("initial commit", {".gitattributes": b"*.bin lfs\n"})})

    def at(self, revision):
        commits = {commit.sha: commit for tip in self.refs.values() for commit in tip.history()} | self.refs
        if revision not in commits:
            raise Refusal(404, f"Invalid rev id: {revision}", "RevisionNotFound")
        return commits[revision]


def object_id(path, content, git_hash):
    if path.endswith(LARGE_FILES):
        return hashlib.sha256(content).hexdigest()
    return git_hash(b"blob %d\0%b" % (len(content), content)).hexdigest()


def tree_entry(path, files, git_hash):
    if path not in files:
        return {"type": "directory", "path": path, "oid": "0" * 40, "size": 0}
    entry = {"type": "file", "path": path, "oid": object_id(path, files[path], git_hash), "size": len(files[path])}
    if path.endswith(LARGE_FILES):
        entry["lfs"] = {"oid": entry["oid"], "size": entry["size"], "pointerSize": 130}
    return entry


def all_paths(files):
    return sorted({"/".join(path.split("/")[:end]) for path in files for end in range(1, path.count("/") + 2)})


ROUTES = []
API = r"/api/(?P<kind>model|dataset)s/(?P<name>[^/]+/[^/]+)"
SITE = r"/(?:(?P<kind>dataset)s/)?(?P<name>[^/]+/[^/]+)"


def route(methods, pattern):
    def register(function):
        ROUTES.append((methods.split(), re.compile(pattern), function))
        return function

    return register


class Handler(BaseHTTPRequestHandler):
    """The routes that huggingface_hub, datasets and transformers call to push and to load."""

    def log_message(self, *args):
        pass

    def serve(self):
        self.hub, url = self.server.hub, urlsplit(self.path)
        self.query = parse_qs(url.query)
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.token = self.headers.get("Authorization", "").removeprefix("Bearer ")
        try:
            if self.command == "CONNECT" or url.netloc not in ("", urlsplit(self.hub.url).netloc):
                self.hub.other_hosts.add(self.path if self.command == "CONNECT" else url.hostname)
                raise Refusal(403, "The stand-in forwards nothing.")
            with self.hub.lock:
                self.hub.requests.append(f"{self.command} {url.path}")
                self.hub.before_request(self.hub.requests[-1])
                if url.path.startswith("/api/") or url.path.endswith("/objects/batch"):
                    self.spend_request()
                self.dispatch(url.path)
        except Refusal as refusal:
            is_page = refusal.message.startswith("<html>")
            self.reply(
                refusal.message.encode() if is_page else {"error": refusal.message}, refusal.status, refusal.headers
            )
        except ConnectionError:
            self.close_connection = True

    do_GET = do_HEAD = do_POST = do_PUT = do_DELETE = do_CONNECT = serve

    def spend_request(self):
        if wait := self.hub.spend("requests"):
            raise Refusal(429, "We had to rate limit you.", headers={"RateLimit": f'"api";r=0;t={int(wait)}'})

    def spend_commit(self):
        if wait := self.hub.spend("commits"):
            when = "about 1 hour" if wait > 2700 else f"{int(wait // 60) + 1} minutes"
            raise Refusal(429, f"You have exceeded the rate limit for commits. You can retry this action in {when}.")

    def dispatch(self, path):
        if self.token and self.token not in USERS:
            raise Refusal(401, "Invalid credentials in Authorization header")
        for methods, pattern, function in ROUTES:
            if self.command in methods and (match := pattern.fullmatch(path)):
                arguments = {key: unquote(value) for key, value in match.groupdict().items() if value}
                if "name" in arguments:
                    arguments["repo"] = self.find(arguments.pop("kind", "model"), arguments.pop("name"))
                return function(self, **arguments)
        raise Refusal(404, f"The stand-in has no route for {self.command} {path}")

    def reply(self, content, status=200, headers=None):
        if status < 400:
            self.hub.before_reply(f"{self.command} {urlsplit(self.path).path}")
        content = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for name, value in {
            "Content-Length": len(content),
            "Content-Type": "application/json",
            **(headers or {}),
        }.items():
            self.send_header(name, str(value))
        self.send_header("Connection", "close")
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(content)

    def find(self, kind, name):
        repo = self.hub.repos.get((kind, name))
        if repo is None or (repo.private and USERS.get(self.token) != name.split("/")[0]):
            raise Refusal(404 if self.token else 401, "Repository not found", "RepoNotFound")
        return repo

    def check_write(self, name, anyone=False):
        if not self.token:
            raise Refusal(401, "Invalid username or password.")
        if self.token == READ_TOKEN or not (anyone or USERS[self.token] == name.split("/")[0]):
            raise Refusal(403, "You don't have the rights to write here")

    @route("GET", "/api/whoami-v2")
    def whoami(self):
        self.reply({"type": "user", "name": USERS[self.token]})

    @route("POST", "/api/repos/create")
    def create_repo(self):
        asked = json.loads(self.body)
        kind, name = asked.get("type") or "model", f"{asked['organization'] or USERS[self.token]}/{asked['name']}"
        self.check_write(name)
        url = f"{self.hub.url}/{'datasets/' if kind == 'dataset' else ''}{name}"
        if (kind, name) in self.hub.repos:
            return self.reply({"error": "You already created this repo", "url": url}, 409)
        self.hub.repos[kind, name] = Repo(name, url, bool(asked.get("private") or asked.get("visibility") == "private"))
        self.reply({"url": url})

    @route("POST", "/api/validate-yaml")
    def validate_card(self):
        match = re.match(r"---\n(.*?)\n---\n", json.loads(self.body)["content"], re.DOTALL)
        try:
            metadata = yaml.safe_load(match[1]) if match else {}
            errors = [key for key in ("tags", "datasets", "configs") if not isinstance(metadata.get(key, []), list)]
        except yaml.YAMLError:
            errors = ["YAML"]
        self.reply(
            {"errors": [{"message": f"invalid {key}"} for key in errors], "warnings": []}, 400 if errors else 200
        )

    @route("GET", API + "(?:/revision/(?P<revision>.+))?")
    def repo_info(self, repo, revision="main"):
        commit = repo.at(revision)
        siblings = [{"rfilename": path} for path in commit.files]
        self.reply({"id": repo.id, "sha": commit.sha, "private": repo.private, "siblings": siblings, "tags": []})

    @route("GET", API + "/refs")
    def list_refs(self, repo):
        refs = {"branches": [], "converts": [], "tags": [], "pullRequests": []}
        for name, tip in repo.refs.items():
            if name.startswith("refs/pr/"):
                refs["pullRequests"].append({"name": name.rpartition("/")[2], "ref": name, "targetCommit": tip.sha})
            else:
                refs["branches"].append({"name": name, "ref": f"refs/heads/{name}", "targetCommit": tip.sha})
        self.reply(refs)

    @route("GET", API + "/commits/(?P<revision>.+)")
    def list_commits(self, repo, revision):
        history = repo.at(revision).history()
        self.reply([{"id": c.sha, "title": c.title, "message": "", "authors": [], "date": DATE} for c in history])

    @route("POST", API + "/branch/(?P<branch>.+)")
    def create_branch(self, repo, branch):
        self.check_write(repo.id)
        if branch in repo.refs:
            raise Refusal(409, "Reference already exists")
        repo.refs[branch] = repo.at(json.loads(self.body).get("startingPoint", "main"))
        self.reply({})

    @route("GET", API + "/tree/(?P<revision>[^/]+)/?(?P<folder>.*)")
    def list_tree(self, repo, revision, folder=""):
        files, prefix = repo.at(revision).files, f"{folder}/" if folder else ""
        paths = [path for path in all_paths(files) if path.startswith(prefix)]
        if not paths:
            raise Refusal(404, "Entry not found", "EntryNotFound")
        if self.query.get("recursive", [""])[0].lower() != "true":
            paths = [path for path in paths if "/" not in path.removeprefix(prefix)]
        start = int(self.query.get("cursor", [0])[0])
        stop = start + self.hub.limits["page entries"]
        more = f"{self.hub.url}{urlsplit(self.path).path}?{urlencode(self.query | {'cursor': stop}, doseq=True)}"
        headers = {"Link": f'<{more}>; rel="next"'} if stop < len(paths) else {}
        self.reply([tree_entry(path, files, self.hub.git_hash) for path in paths[start:stop]], headers=headers)

    @route("POST", API + "/paths-info/(?P<revision>.+)")
    def paths_info(self, repo, revision):
        files, asked = repo.at(revision).files, parse_qs(self.body.decode())["paths"]
        self.reply([tree_entry(path, files, self.hub.git_hash) for path in asked if path in all_paths(files)])

    @route("GET HEAD", SITE + "/resolve/(?P<revision>[^/]+)/(?P<path>.+)")
    def download(self, repo, revision, path):
        commit = repo.at(revision)
        if path not in commit.files:
            return self.reply(b"", 404, {"X-Error-Code": "EntryNotFound", "X-Repo-Commit": commit.sha})
        content = commit.files[path]
        headers = {
            "ETag": f'"{object_id(path, content, self.hub.git_hash)}"',
            "X-Repo-Commit": commit.sha,
            "Accept-Ranges": "bytes",
        }
        if not (span := re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))):
            return self.reply(content, 200, headers)
        start, end = int(span[1]), min(int(span[2] or len(content)), len(content) - 1)
        self.reply(content[start : end + 1], 206, headers | {"Content-Range": f"bytes {start}-{end}/{len(content)}"})

    @route("POST", API + "/preupload/(?P<revision>.+)")
    def choose_upload_modes(self, repo, revision):
        self.check_write(repo.id, anyone="create_pr" in self.query or revision.startswith("refs/pr/"))
        files = repo.at(revision).files
        ignored = (json.loads(self.body).get("gitIgnore") or files.get(".gitignore", b"").decode()).split()
        answers = [
            {
                "path": path,
                "uploadMode": "lfs" if path.endswith(LARGE_FILES) else "regular",
                "shouldIgnore": path not in files and any(fnmatchcase(path, rule) for rule in ignored),
                "oid": object_id(path, files[path], self.hub.git_hash) if path in files else None,
            }
            for path in (file["path"] for file in json.loads(self.body)["files"])
        ]
        self.reply({"files": answers})

    @route("POST", SITE + r"\.git/info/lfs/objects/batch")
    def plan_large_uploads(self, repo):
        self.check_write(repo.id, anyone=True)
        objects = json.loads(self.body)["objects"]
        for wanted in objects:
            if wanted["oid"] not in self.hub.large_files:
                upload = {"href": f"{self.hub.url}/lfs/{wanted['oid']}"}
                if wanted["size"] > PART_BYTES:
                    parts = range(1, 2 + (wanted["size"] - 1) // PART_BYTES)
                    upload["header"] = {"chunk_size": str(PART_BYTES)} | {
                        str(n): f"{upload['href']}/{n}" for n in parts
                    }
                wanted["actions"] = {"upload": upload, "verify": {"href": f"{self.hub.url}/lfs/verify"}}
        self.reply({"objects": objects})

    @route("PUT", r"/lfs/(?P<oid>\w{64})/(?P<number>\d+)")
    def upload_part(self, oid, number):
        etag = hashlib.sha1(self.body).hexdigest()
        self.hub.parts[etag] = self.body
        self.reply(b"", headers={"ETag": etag})

    @route("PUT POST", r"/lfs/(?P<oid>\w{64})")
    def upload_whole_or_join_parts(self, oid):
        content = self.body
        if self.command == "POST":
            content = b"".join(self.hub.parts[part["etag"]] for part in json.loads(self.body)["parts"])
        if hashlib.sha256(content).hexdigest() != oid:
            raise Refusal(400, "Checksum mismatch")
        self.hub.large_files[oid] = content
        self.hub.arrivals[oid] += 1
        self.reply({})

    @route("POST", "/lfs/verify")
    def verify_upload(self):
        self.reply({}, 200 if json.loads(self.body)["oid"] in self.hub.large_files else 404)

    @route("POST", API + "/commit/(?P<revision>.+)")
    def commit(self, repo, revision):
        new_pr = "create_pr" in self.query
        self.check_write(repo.id, anyone=new_pr or revision.startswith("refs/pr/"))
        parent, (header, *operations) = repo.at(revision), map(json.loads, self.body.splitlines())
        if not parent.sha.startswith(header["value"].get("parentCommit", "")):
            raise Refusal(412, "A commit has happened since")
        if len(operations) > self.hub.limits["commit files"]:
            raise Refusal(413, f"A commit of {len(operations)} files is too large")
        if new_pr and revision not in repo.refs:
            raise Refusal(400, "A pull request must be opened against a branch")
        self.spend_commit()
        files = dict(parent.files)
        for key, value in ((operation["key"], operation["value"]) for operation in operations):
            if key == "file":
                files[value["path"]] = base64.b64decode(value["content"])
            elif key == "lfsFile" and value["oid"] in self.hub.large_files:
                files[value["path"]] = self.hub.large_files[value["oid"]]
            elif key == "deletedFolder" and value["path"].rstrip("/") in all_paths(files):
                files = {path: files[path] for path in files if not path.startswith(value["path"].rstrip("/") + "/")}
            elif key != "deletedFile" or files.pop(value["path"], None) is None:
                raise Refusal(404, "A file with this name doesn't exist", "EntryNotFound")
        entries = Counter(path.rpartition("/")[0] for path in all_paths(files))
        if max(entries.values(), default=0) > self.hub.limits["folder entries"]:
            raise Refusal(400, "Your push was rejected because it contains too many files per directory")
        number = 1 + sum(name.startswith("refs/pr/") for name in repo.refs)
        commit = repo.refs[f"refs/pr/{number}" if new_pr else revision] = Commit(
            header["value"]["summary"], files, parent
        )
        urls = {"commitUrl": f"{repo.url}/commit/{commit.sha}", "pullRequestUrl": f"{repo.url}/discussions/{number}"}
        self.reply(urls | {"commitOid": commit.sha})
