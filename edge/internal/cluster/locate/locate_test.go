package locate

import (
	"slices"
	"testing"
	"time"

	"github.com/covey-cdn/covey/edge/internal/storage/store"
	"github.com/covey-cdn/covey/placement"
)

func TestOnlyOneRequestWaitsForACoordinatorThatHangs(t *testing.T) {
	qs := NewQuestions(nil, nil)
	first := qs.add(placement.Request{Object: 1}, time.Hour)
	if qs.add(placement.Request{Object: 1}, time.Hour) != first || len(qs.TakeUnsent().Objects) != 1 {
		t.Error("two requests for one object asked twice")
	}
	first.asked = first.asked.Add(-time.Hour)
	if qs.add(placement.Request{Object: 2}, time.Hour) != nil {
		t.Error("a request waits behind an overdue question")
	}
	if err := qs.answer([]string{"e2"}, newLocations(0)); err != nil || first.edge != placement.ID("e2") {
		t.Errorf("the answer was lost: %v", err)
	}
	if qs.add(placement.Request{Object: 2}, time.Hour) == nil {
		t.Error("nobody asks after the coordinator has answered")
	}
	if qs.answer([]string{"e2"}, newLocations(0)) == nil {
		t.Error("an answer was taken for a question not yet sent")
	}
}

func TestBudgetLastsWhileQuestionsPay(t *testing.T) {
	var c budget
	now := store.Now()
	asked := func(tries, findEvery int) (n int) {
		for range tries {
			if c.spend(now) {
				if n++; findEvery > 0 && n%findEvery == 0 {
					c.earn()
				}
			}
		}
		return n
	}
	got := []int{asked(10_000, findReward/2), asked(10_000, 0), asked(10_000, 0)}
	now = now.Add(time.Minute)
	got = append(got, asked(10_000, 1))
	if got[1] > mostBudget+1 || !slices.Equal(slices.Delete(slices.Clone(got), 1, 2), []int{10_000, 0, 10_000}) {
		t.Errorf("asked %v times, want all while it pays, then at most %d, then none, and all once a sample has paid", got, mostBudget+1)
	}
}
