package coordinator

import (
	"context"
	"errors"
	"io"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/covey-cdn/covey/api"
	"github.com/covey-cdn/covey/internal/wait"
)

// A session is one edge's link. The coordinator's lock guards all that changes.
type session struct {
	id     string
	member *api.Member // replaced, never changed
	term   *term
	life   context.Context
	end    context.CancelCauseFunc
	due    chan struct{}

	// out gathers what the edge has not been sent yet.
	out       *api.LinkResponse
	outIDs    int // object IDs among out's orders and plans
	heartbeat int64

	heardAt     int // the term's tick
	inventoried bool
	goodbye     bool
	handedOver  bool

	// The roster version that was sent, and that the edge has seen.
	rosterSent, roster uint64

	// The last purge record that the log held at the hello, that was sent, and
	// that the edge has applied.
	owed, sent, applied uint64
	// loggedMark is a reading of the coordinator's clock. The log has all writes that the edge began before it.
	loggedMark time.Duration

	traffic       meter
	used, entries int64
	disk          *api.DiskStatus // replaced, never changed
}

func (s *session) ready() bool { return s.inventoried && s.roster > 0 && s.applied >= s.owed }

func (s *session) wake() { wait.Signal(s.due) }

type edgeService struct {
	api.UnimplementedCoordinatorServiceServer
	c *Coordinator
}

func (e edgeService) Link(stream api.CoordinatorService_LinkServer) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	member := first.GetHello().GetMember()
	if member.GetId() == "" {
		return status.Error(codes.InvalidArgument, "a link must begin with a hello that names the edge")
	}
	s := &session{id: member.Id, member: member, due: make(chan struct{}, 1), out: new(api.LinkResponse)}
	s.life, s.end = context.WithCancelCause(stream.Context())
	defer s.end(nil)
	if err := e.c.admit(s, first.Hello); err != nil {
		return err
	}
	// Only this handler's return unblocks Send and Recv, so it may do neither.
	e.c.work.Go(func() { s.end(s.receive(e.c, stream)) })
	e.c.work.Go(func() { s.end(s.send(e.c, stream)) })
	<-s.life.Done()
	err = context.Cause(s.life)
	e.c.dismiss(s, err)
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

func (s *session) receive(c *Coordinator, stream api.CoordinatorService_LinkServer) error {
	for {
		in, err := stream.Recv()
		if err != nil {
			return err
		}
		if err := checkLengths(in); err != nil {
			return err
		}
		c.mu.Lock()
		if s.life.Err() == nil {
			s.handle(c, in)
		}
		c.mu.Unlock()
		if in.Goodbye {
			return io.EOF
		}
	}
}

func checkLengths(in *api.LinkRequest) error {
	h, q := in.GetHoldings(), in.GetQuestions()
	if len(h.GetObjects()) != len(h.GetSizes()) || len(in.Links)%2 != 0 ||
		len(q.GetObjects()) != len(q.GetPages()) || len(q.GetObjects()) != len(q.GetSites()) {
		return status.Error(codes.InvalidArgument, "lists that go together differ in length")
	}
	return nil
}

// handle takes reports before questions, so that answers reflect them.
func (s *session) handle(c *Coordinator, in *api.LinkRequest) {
	s.heardAt, s.goodbye = c.term.ticks, in.Goodbye
	if in.Relist {
		c.placer.Emptied(s.id)
	}
	c.takeHoldings(s, in.Holdings)
	for _, scan := range in.Scans {
		c.takeScan(scan)
	}
	c.learn(in.Views, in.Links)
	c.takeLoad(s, in.Load)
	if in.InventoryComplete || in.Applied > s.applied || in.Roster > s.roster {
		s.inventoried = s.inventoried || in.InventoryComplete
		s.applied, s.roster = max(s.applied, in.Applied), max(s.roster, in.Roster)
		c.announce()
	}
	if in.Draining && !s.member.Draining {
		s.member = proto.CloneOf(s.member)
		s.member.Draining = true
		c.rosterChanged(s.member, joined)
	}
	s.loggedMark = max(s.loggedMark, time.Duration(in.LoggedMark))
	if in.Heartbeat != 0 {
		s.heartbeat = in.Heartbeat
		s.wake()
	}
	c.answer(s, in.Questions)
	c.dispatchOrders()
}

func (s *session) send(c *Coordinator, stream api.CoordinatorService_LinkServer) error {
	for {
		select {
		case <-s.due:
		case <-s.life.Done():
			return nil
		}
		c.mu.Lock()
		out, err := s.takeOutgoing()
		if c.world != nil && (out.GetWelcome() != nil || len(out.GetRecords()) > 0 || out.GetHeartbeat() != 0) {
			out.Regions = c.regionProgress(s.sent, out.Heartbeat != 0)
		}
		c.mu.Unlock()
		if err != nil {
			return err
		}
		if err := stream.Send(out); err != nil {
			return err
		}
	}
}

func (s *session) takeOutgoing() (*api.LinkResponse, error) {
	// The roster keeps no changes for a session that has been replaced or dismissed.
	if err := context.Cause(s.life); err != nil {
		return nil, err
	}
	out := s.out
	s.out, s.outIDs = new(api.LinkResponse), 0
	s.addRoster(out)
	records, complete := s.term.log.After(s.sent)
	if !complete {
		return nil, status.Error(codes.OutOfRange, "the purge log has moved on")
	}
	out.Records = records
	s.sent += uint64(len(records))
	if _, head := s.term.log.Bounds(); s.sent < head {
		s.wake()
	} else {
		out.Heartbeat, s.heartbeat = s.heartbeat, 0
	}
	return out, nil
}
