#!/bin/bash
# Builds static archives, Debian packages and their checksums in dist/.
#
#   packaging/release.sh [VERSION]
#
# It needs GNU tar and dpkg-deb. PLATFORMS="linux/amd64" builds fewer.
set -euo pipefail
cd "$(dirname "$0")/.."
umask 022

version=${1:-$(git describe --tags --match 'v[0-9]*' 2>/dev/null || echo "0.0.0-g$(git rev-parse --short HEAD)")}
version=${version#v}
if ! [[ $version =~ ^[0-9]+\.[0-9]+\.[0-9]+(-[0-9A-Za-z.-]+)?$ ]]; then
	echo "release: $version is not a version such as 1.2.3 or 1.2.3-rc1" >&2
	exit 2
fi
# The commit's time stands in for the clock, so a rebuild gives the same bytes.
export SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct)} CGO_ENABLED=0

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$work/dist" "$work/common/completion" "$work/common/monitoring"

go build -trimpath -o "$work/covey" ./cmd/covey
for shell in bash zsh fish; do
	"$work/covey" completion $shell >"$work/common/completion/covey.$shell"
done
cp -R README.md LICENSE docs packaging/covey.{service,socket,yaml} "$work/common"
cp monitoring/*.{json,yaml} "$work/common/monitoring"

# licences prints the licence and notice files of every module linked into $1.
licences() {
	echo "Go" && cat "$(go env GOROOT)/LICENSE"
	go version -m "$1" | awk '$1 == "dep" { print $2 }' | xargs go list -m -f '{{.Path}} {{.Dir}}' |
		while read -r module dir; do
			printf '\n\n%s\n' "$module"
			find "$dir" -maxdepth 1 -type f \( -iname 'licen[cs]e*' -o -iname 'copying*' -o -iname 'notice*' \) -print0 | sort -z | xargs -0r cat
		done
}

# deb packs the unpacked archive $1 for the architecture $2.
deb() {
	local from=$1 root=$work/deb-$2
	install -D "$from/covey" "$root/usr/bin/covey"
	install -Dm644 -t "$root/lib/systemd/system" "$from"/covey.{service,socket}
	install -Dm644 "$from/covey.yaml" "$root/etc/covey/covey.yaml"
	install -Dm644 packaging/debian/logrotate "$root/etc/logrotate.d/covey"
	install -Dm644 "$from/completion/covey.bash" "$root/usr/share/bash-completion/completions/covey"
	install -Dm644 "$from/completion/covey.zsh" "$root/usr/share/zsh/vendor-completions/_covey"
	install -Dm644 "$from/completion/covey.fish" "$root/usr/share/fish/vendor_completions.d/covey.fish"
	install -Dm644 "$from/LICENSE" "$root/usr/share/doc/covey/copyright"
	cp -R "$from"/{README.md,THIRD-PARTY,docs,monitoring} "$root/usr/share/doc/covey"
	install -Dt "$root/DEBIAN" packaging/debian/{postinst,prerm,postrm}
	install -m644 packaging/debian/conffiles "$root/DEBIAN"
	# To dpkg, 1.2.3~rc1 is what comes before 1.2.3.
	sed "s/@VERSION@/${version//-/\~}/; s/@ARCH@/$2/; s/@SIZE@/$(du -sk --apparent-size "$root" | cut -f1)/" \
		packaging/debian/control >"$root/DEBIAN/control"
	dpkg-deb --root-owner-group --build "$root" "$work/dist/covey_${version}_$2.deb" >/dev/null
}

for platform in ${PLATFORMS:-linux/amd64 linux/arm64 darwin/amd64 darwin/arm64}; do
	os=${platform%/*} arch=${platform#*/}
	name=covey_${version}_${os}_$arch
	echo "building $name" >&2
	cp -R "$work/common" "$work/$name"
	GOOS=$os GOARCH=$arch go build -trimpath -o "$work/$name/covey" \
		-ldflags "-s -w -X github.com/covey-cdn/covey/internal/version.release=$version" ./cmd/covey
	licences "$work/$name/covey" >"$work/$name/THIRD-PARTY"
	tar -C "$work" --sort=name --owner=0 --group=0 --numeric-owner --mtime="@$SOURCE_DATE_EPOCH" -cf - "$name" |
		gzip -n >"$work/dist/$name.tar.gz"
	[ "$os" != linux ] || deb "$work/$name" "$arch"
done

(cd "$work/dist" && sha256sum covey_* >SHA256SUMS)
mkdir -p dist
mv "$work"/dist/* dist/
ls -1 dist/covey_"$version"_*
