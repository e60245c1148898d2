package acme

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"os"
	"path"
	"strings"
	"sync"
	"time"

	"github.com/caddyserver/certmagic"
	"golang.org/x/time/rate"
)

// sharedRoots are the folders of certmagic's layout that edges share: accounts
// and challenges, and certificates with their keys.
var sharedRoots = []string{"acme", "certificates"}

// peersAsked is how many edges are asked for what this one lacks. Each has a
// full copy, unless it has only just joined.
const peersAsked = 8

// sharedStorage is a certmagic.Storage of which every edge has a full copy in
// its own folder. Changes are sent to all edges of all regions before they return; an
// edge that was away fetches what it missed, and the later version of a file wins.
type sharedStorage struct {
	*certmagic.FileStorage
	life  context.Context
	peers *peerClient
	// regions is nil without any.
	regions func() []Region
	// issuer names the authority in the keys of certificates.
	issuer string
	log    *slog.Logger
	// challengeLookups bounds the calls to peers that outsiders can cause.
	challengeLookups *rate.Limiter

	writing sync.Mutex
	leases  leases // granted here
	held    heldLocks
}

// file is one of certmagic's keys, as it is sent between edges.
type file struct {
	Key      string    `json:"key"`
	Value    []byte    `json:"value"`
	Modified time.Time `json:"modified"`
}

func newSharedStorage(life context.Context, dir string, opts Options) (*sharedStorage, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("acme: %w", err)
	}
	s := &sharedStorage{
		FileStorage: &certmagic.FileStorage{Path: dir}, life: life, peers: newPeerClient(opts), regions: opts.Regions, log: opts.Log,
		challengeLookups: rate.NewLimiter(5, 20),
	}
	context.AfterFunc(life, s.peers.http.CloseIdleConnections)
	return s, nil
}

// isShared is also what keeps a key from a peer inside the folder.
func isShared(key string) bool {
	for _, root := range sharedRoots {
		if key == root || strings.HasPrefix(key, root+"/") {
			return fs.ValidPath(key)
		}
	}
	return false
}

func (s *sharedStorage) Store(ctx context.Context, key string, value []byte) error {
	f := file{key, value, time.Now()}
	if old, err := s.Stat(ctx, key); err == nil && !f.Modified.After(old.Modified) {
		f.Modified = old.Modified.Add(time.Second) // another edge's clock is ahead
	}
	if err := s.write(ctx, f, true); err != nil {
		return err
	}
	if isShared(key) {
		s.tellAll(ctx, opStore, call{Files: []file{f}})
	}
	return nil
}

// write keeps f if it is later than what is here, or in any case if it is a change just made.
func (s *sharedStorage) write(ctx context.Context, f file, justMade bool) error {
	s.writing.Lock()
	defer s.writing.Unlock()
	if old, err := s.Stat(ctx, f.Key); err == nil && !justMade && !f.Modified.After(old.Modified) {
		return nil
	}
	if err := s.FileStorage.Store(ctx, f.Key, f.Value); err != nil {
		return err
	}
	return os.Chtimes(s.Filename(f.Key), f.Modified, f.Modified)
}

func (s *sharedStorage) Delete(ctx context.Context, key string) error {
	if isShared(key) {
		s.tellAll(ctx, opDelete, call{Name: key})
	}
	return s.FileStorage.Delete(ctx, key)
}

func (s *sharedStorage) Load(ctx context.Context, key string) ([]byte, error) {
	s.Exists(ctx, key)
	return s.FileStorage.Load(ctx, key)
}

func (s *sharedStorage) Exists(ctx context.Context, key string) bool {
	if s.FileStorage.Exists(ctx, key) {
		return true
	}
	if !isShared(key) || path.Base(path.Dir(key)) == "challenge_tokens" && !s.challengeLookups.Allow() {
		return false
	}
	if s.fetchFromEdges(ctx, key); !s.FileStorage.Exists(ctx, key) {
		s.fetchFromRegions(ctx, key)
	}
	return s.FileStorage.Exists(ctx, key)
}

// sync catches up with the edges of this region.
func (s *sharedStorage) sync(ctx context.Context) {
	for _, root := range sharedRoots {
		s.fetchFromEdges(ctx, root)
	}
}

// syncRegions has only the first edge bring all files from afar. The others get them from it.
func (s *sharedStorage) syncRegions(ctx context.Context) {
	if edges := s.peers.all(); len(edges) > 0 && edges[0] == s.peers.self {
		for _, root := range sharedRoots {
			s.fetchFromRegions(ctx, root)
		}
	}
}

// fetchFromRegions takes the later versions of a file or folder.
func (s *sharedStorage) fetchFromRegions(ctx context.Context, key string) {
	s.eachOtherRegion(func(r Region) {
		reply, err := r.call(ctx, opFetch, call{Name: key})
		if err == nil {
			err = s.accept(ctx, reply.Files, false)
		}
		if err != nil {
			s.log.Debug("no ACME files from a region", "region", r.Name, "error", err)
		}
	})
}

// fetchFromEdges does the same from some other edges of this region.
func (s *sharedStorage) fetchFromEdges(ctx context.Context, key string) {
	others := s.peers.others()
	rand.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
	eachPeer(others[:min(len(others), peersAsked)], func(addr string) {
		reply, err := s.peers.call(ctx, addr, opFetch, call{Name: key})
		if err == nil {
			err = s.accept(ctx, reply.Files, false)
		}
		if err != nil {
			s.log.Debug("no ACME files from a peer", "peer", addr, "error", err)
		}
	})
}

func (s *sharedStorage) tellAll(ctx context.Context, op operation, c call) {
	s.tellEdges(ctx, op, c)
	s.eachOtherRegion(func(r Region) {
		if _, err := r.call(ctx, op, c); err != nil {
			s.log.Warn("a region missed an ACME change, and will catch up", "region", r.Name, "error", err)
		}
	})
}

func (s *sharedStorage) tellEdges(ctx context.Context, op operation, c call) {
	eachPeer(s.peers.others(), func(addr string) {
		if _, err := s.peers.call(ctx, addr, op, c); err != nil {
			s.log.Warn("a peer missed an ACME change, and will catch up", "peer", addr, "error", err)
		}
	})
}

func (s *sharedStorage) accept(ctx context.Context, files []file, justMade bool) error {
	for _, f := range files {
		if !isShared(f.Key) {
			return fmt.Errorf("%q is not a shared key", f.Key)
		}
		if err := s.write(ctx, f, justMade); err != nil {
			return err
		}
	}
	return nil
}

// collect reads the file, or all files in the folder, of that key.
func (s *sharedStorage) collect(key string) (files []file, err error) {
	s.writing.Lock()
	defer s.writing.Unlock()
	folder := os.DirFS(s.Path)
	err = fs.WalkDir(folder, key, func(key string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err != nil {
			return err
		}
		value, err := fs.ReadFile(folder, key)
		if err == nil {
			files = append(files, file{key, value, info.ModTime()})
		}
		return err
	})
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return files, err
}
