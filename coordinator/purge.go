package coordinator

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/coordinator/internal/purgelog"
	"github.com/covey-cdn/covey/internal/region"
	"github.com/covey-cdn/covey/placement"
)

// clockSlack allows for records that an earlier leader stamped by its own clock.
const clockSlack = 2 * time.Second

func (s controlService) Purge(ctx context.Context, in *api.PurgeRequest) (*api.PurgeResponse, error) {
	c, began := s.c, time.Now()
	if err := checkPurges(in); err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	if !c.lockIfLeading() {
		return nil, errNotLeading
	}
	t := c.term
	c.mu.Unlock()
	sequence, err := t.log.Append(ctx, proto.CloneOf(in).Purges)
	if err != nil {
		c.log.Error("cannot record a purge", "error", err)
		return nil, status.Errorf(codes.Unavailable, "the purge could not be recorded: %v", err)
	}
	c.metrics.purges.Add(float64(len(in.Purges)))
	c.mu.Lock()
	t.wakeEdges()
	t.wakeFollowers()
	c.mu.Unlock()

	out := &api.PurgeResponse{Sequence: sequence, Durable: t.log.Durable()}
	if in.NoWait {
		return out, nil
	}
	ctx, cancel := context.WithTimeout(ctx, c.cfg.PurgeTimeout)
	defer cancel()
	everywhere := !purgelog.IsWrite(in.Purges) // A writer waits for no other region.
	// However the wait ends, the purge is recorded and the answer says who has it.
	_ = c.await(ctx, func() bool {
		return c.term != t || c.edgesHave(t, sequence) && (!everywhere || !c.awaitsRegion(t, sequence))
	})
	if c.listAcknowledgements(t, out); everywhere {
		c.listRegions(t, out)
	}
	c.metrics.purgeSeconds.Observe(time.Since(began).Seconds())
	if silent := region.Unacknowledged(out); len(silent) > 0 {
		c.metrics.unacknowledged.Inc()
		c.log.Warn("a purge was not acknowledged", "sequence", sequence, "edges", silent)
	}
	return out, nil
}

func (t *term) wakeEdges() {
	for _, s := range t.sessions {
		s.wake()
	}
}

// edgesHave reports whether every live edge has applied a record.
func (c *Coordinator) edgesHave(t *term, sequence uint64) bool {
	return t.allApplied(sequence) && len(t.unlinked(c.members())) == 0
}

func (t *term) allApplied(sequence uint64) bool {
	for _, s := range t.sessions {
		if s.applied < sequence {
			return false
		}
	}
	return true
}

func (c *Coordinator) listAcknowledgements(t *term, out *api.PurgeResponse) {
	members, _ := c.gossip.Members()
	c.mu.Lock()
	defer c.mu.Unlock()
	for id, s := range t.sessions {
		if s.applied >= out.Sequence {
			out.Acknowledged = append(out.Acknowledged, id)
		} else {
			out.Unacknowledged = append(out.Unacknowledged, id)
		}
	}
	unlinked := t.unlinked(members)
	for _, m := range unlinked {
		out.Unacknowledged = append(out.Unacknowledged, m.Id)
	}
	for _, m := range t.absent(unlinked) {
		out.Absent = append(out.Absent, m.Id)
	}
	slices.Sort(out.Acknowledged)
	slices.Sort(out.Unacknowledged)
}

func checkPurges(in *api.PurgeRequest) error {
	if len(in.GetPurges()) == 0 {
		return errors.New("nothing to purge")
	}
	if size := proto.Size(in); size > purgelog.MaxRecordSize {
		return fmt.Errorf("the purges take %d bytes, and one call is limited to %d", size, purgelog.MaxRecordSize)
	}
	for _, p := range in.Purges {
		if err := checkPurge(p.GetKind(), string(p.GetValue())); err != nil {
			return err
		}
	}
	return nil
}

// checkPurge refuses what could match nothing, which the operator would take for done.
func checkPurge(kind api.PurgeKind, value string) error {
	switch kind {
	case api.PurgeKind_PURGE_KIND_URL, api.PurgeKind_PURGE_KIND_PREFIX:
		return checkURL(value)
	case api.PurgeKind_PURGE_KIND_SITE:
		if host, path, _ := strings.Cut(placement.Name(value), "/"); host == "" || path != "" || strings.ContainsAny(host, "* ") {
			return fmt.Errorf("%q is not a host name", value)
		}
	case api.PurgeKind_PURGE_KIND_TAG, api.PurgeKind_PURGE_KIND_NAME:
		if value == "" {
			return errors.New("a purge has no value")
		}
	case api.PurgeKind_PURGE_KIND_ALL:
		if value != "" {
			return errors.New("a purge of everything takes no value")
		}
	default:
		return fmt.Errorf("unknown kind of purge: %d", kind)
	}
	return nil
}

func checkURL(url string) error {
	if strings.HasPrefix(placement.Name(url), "/") {
		return fmt.Errorf("%q has no host name; write it like https://example.com/path", url)
	}
	return nil
}

// welcome works out where in the log an edge resumes.
func (t *term) welcome(s *session, hello *api.Hello) {
	first, head := t.log.Bounds()
	at := hello.Position
	var from uint64
	var replayable bool
	switch {
	case at == nil:
		// All that the edge holds was fetched since it started.
		from, replayable = t.log.At(time.Now().Add(-time.Duration(hello.UptimeNanos) - clockSlack))
	case at.Log == t.log.ID():
		from, replayable = at.Sequence, first <= at.Sequence+1 && at.Sequence <= head
	case at.Log < t.log.ID():
		// That log is lost. The edge misses nothing of it unless another had come further.
		replayable = first == 1 && !hello.Restored
		t.notePredecessor(at)
	}
	if !replayable {
		from = head
	}
	s.owed, s.sent = head, from
	s.out.Predecessor = t.predecessor
	s.out.Welcome = &api.Welcome{
		Position:    &api.LogPosition{Log: t.log.ID(), Sequence: from},
		DropCache:   !replayable,
		Head:        head,
		LogAgeNanos: time.Now().UnixNano() - t.log.ID(),
	}
}

func (t *term) notePredecessor(at *api.LogPosition) {
	if !t.predecessor.Before(at) {
		return
	}
	t.predecessor = at
	for _, s := range t.sessions {
		s.out.Predecessor = at
		s.wake()
	}
}
