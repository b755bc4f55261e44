//! Keeps the scheduler's count of free slots true.
//!
//! Ballista 55 takes a slot when it starts a task and returns it when the task reports. When a lost executor makes it
//! roll a stage back, it forgets that stage's tasks on the other executors. Their slots never return, and the cluster
//! waits for ever. So the slots are counted afresh each time that tasks are handed out.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use async_trait::async_trait;
use ballista_core::JobId;
use ballista_core::error::Result;
use ballista_core::serde::protobuf::{AvailableVcores, ExecutorHeartbeat};
use ballista_core::serde::scheduler::{ExecutorData, ExecutorMetadata};
use ballista_scheduler::cluster::{BoundTask, ClusterState, ClusterStateEventStream, DistributionPolicy, ExecutorSlot};
use ballista_scheduler::config::TaskDistributionPolicy;
use ballista_scheduler::state::task_manager::JobInfoCache;
use datafusion::error::Result as PlanResult;

type Jobs = Arc<HashMap<JobId, JobInfoCache>>;

/// Ballista's own state, but for the recount.
pub struct Recounted(pub Arc<dyn ClusterState>);

/// Each executor's slots. It is a policy because only a policy may set the counts; it hands out no task.
#[derive(Debug)]
struct Recount(HashMap<String, u32>);

#[async_trait]
impl DistributionPolicy for Recount {
    async fn bind_tasks(&self, budgets: Vec<&mut AvailableVcores>, jobs: Jobs) -> PlanResult<Vec<BoundTask>> {
        let mut free = self.0.clone();
        for job in jobs.values() {
            // Our jobs give each task one partition, and so one slot.
            for task in job.execution_graph.read().await.running_tasks() {
                free.entry(task.executor_id).and_modify(|slots| *slots = slots.saturating_sub(1));
            }
        }
        for budget in budgets {
            budget.vcores = free.get(&budget.executor_id).copied().unwrap_or(budget.vcores);
        }
        Ok(Vec::new())
    }

    fn name(&self) -> &str {
        "recount"
    }
}

#[async_trait]
impl ClusterState for Recounted {
    /// Ballista calls this from its one event loop, so no task starts or ends between the recount and its use.
    async fn bind_schedulable_tasks(
        &self,
        distribution: TaskDistributionPolicy,
        jobs: Jobs,
        executors: Option<HashSet<String>>,
    ) -> Result<Vec<BoundTask>> {
        let registered = self.0.registered_executor_metadata().await;
        let slots: HashMap<_, _> = registered.into_iter().map(|one| (one.id, one.specification.vcores)).collect();
        // A policy sees only the executors that have a free slot.
        self.0.unbind_tasks(slots.keys().map(|id| (id.clone(), 1)).collect()).await?;
        let recount = TaskDistributionPolicy::Custom(Arc::new(Recount(slots)));
        self.0.bind_schedulable_tasks(recount, Arc::clone(&jobs), None).await?;
        self.0.bind_schedulable_tasks(distribution, jobs, executors).await
    }

    async fn init(&self) -> Result<()> {
        self.0.init().await
    }

    async fn unbind_tasks(&self, slots: Vec<ExecutorSlot>) -> Result<()> {
        self.0.unbind_tasks(slots).await
    }

    async fn register_executor(&self, metadata: ExecutorMetadata, data: ExecutorData) -> Result<()> {
        self.0.register_executor(metadata, data).await
    }

    async fn save_executor_metadata(&self, metadata: ExecutorMetadata) -> Result<()> {
        self.0.save_executor_metadata(metadata).await
    }

    async fn get_executor_metadata(&self, id: &str) -> Result<ExecutorMetadata> {
        self.0.get_executor_metadata(id).await
    }

    async fn registered_executor_metadata(&self) -> Vec<ExecutorMetadata> {
        self.0.registered_executor_metadata().await
    }

    async fn save_executor_heartbeat(&self, heartbeat: ExecutorHeartbeat) -> Result<()> {
        self.0.save_executor_heartbeat(heartbeat).await
    }

    async fn remove_executor(&self, id: &str) -> Result<()> {
        self.0.remove_executor(id).await
    }

    fn executor_heartbeats(&self) -> HashMap<String, ExecutorHeartbeat> {
        self.0.executor_heartbeats()
    }

    fn get_executor_heartbeat(&self, id: &str) -> Option<ExecutorHeartbeat> {
        self.0.get_executor_heartbeat(id)
    }

    async fn cluster_state_events(&self) -> Result<ClusterStateEventStream> {
        self.0.cluster_state_events().await
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Mutex;

    use ballista_core::serde::scheduler::ExecutorSpecification;
    use ballista_scheduler::cluster::memory::InMemoryClusterState;

    use super::*;

    #[derive(Debug, Default)]
    struct Offers(Mutex<Vec<u32>>);

    #[async_trait]
    impl DistributionPolicy for Offers {
        async fn bind_tasks(&self, budgets: Vec<&mut AvailableVcores>, _: Jobs) -> PlanResult<Vec<BoundTask>> {
            self.0.lock().unwrap().extend(budgets.iter().map(|budget| budget.vcores));
            Ok(Vec::new())
        }

        fn name(&self) -> &str {
            "offers"
        }
    }

    #[test]
    fn an_idle_executor_offers_all_its_slots_whatever_was_lost_or_returned_twice() {
        let (state, offers) = (Recounted(Arc::new(InMemoryClusterState::default())), Arc::new(Offers::default()));
        futures::executor::block_on(async {
            for available_vcores in [0, 2, 5] {
                let id = available_vcores.to_string();
                let data = ExecutorData { executor_id: id.clone(), total_vcores: 3, available_vcores };
                let (specification, os_info) = (ExecutorSpecification { vcores: 3 }, Default::default());
                let metadata =
                    ExecutorMetadata { id, host: String::new(), port: 0, grpc_port: 0, specification, os_info };
                state.register_executor(metadata, data).await.unwrap();
            }
            let policy = TaskDistributionPolicy::Custom(offers.clone());
            state.bind_schedulable_tasks(policy, Jobs::default(), None).await.unwrap();
        });
        assert_eq!(*offers.0.lock().unwrap(), [3, 3, 3]);
    }
}
