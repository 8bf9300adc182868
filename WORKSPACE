workspace(name = "carpool")

load("//third_party/offline:repositories.bzl", "offline_repositories")

offline_repositories()
