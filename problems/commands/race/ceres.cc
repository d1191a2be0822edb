// Ceres on our bundle adjustments and pose graphs, with automatic derivatives. ceres.py compiles and calls it.
// Each entry point overwrites the unknowns, and returns the seconds of the solve alone, or -1 if it failed.

#include <ceres/ceres.h>
#include <ceres/rotation.h>

#include <Eigen/Geometry>
#include <chrono>
#include <cstdint>
#include <iostream>
#include <memory>

namespace {

template <typename T, int N>
using Column = Eigen::Matrix<T, N, 1>;
template <int N>
using Weight = Eigen::Map<const Eigen::Matrix<double, N, N, Eigen::RowMajor>>;

struct Sighting {
  const double* pixel;

  template <typename T>
  bool operator()(const T* camera, const T* point, T* residual) const {
    T turned[3];
    ceres::AngleAxisRotatePoint(camera, point, turned);
    const T inverse = -1.0 / (turned[2] + camera[5]);
    const T u = (turned[0] + camera[3]) * inverse, v = (turned[1] + camera[4]) * inverse;
    const T square = u * u + v * v;
    const T scale = camera[6] * (1.0 + square * (camera[7] + camera[8] * square));
    residual[0] = scale * u - pixel[0];
    residual[1] = scale * v - pixel[1];
    return true;
  }
};

struct PlanarEdge {
  const double *measured, *weight;

  template <typename T>
  bool operator()(const T* from, const T* to, T* residual) const {
    const T heading = from[2] + measured[2], c = cos(heading), s = sin(heading);
    const T dx = to[0] - from[0], dy = to[1] - from[1], angle = to[2] - heading;
    const double cz = std::cos(measured[2]), sz = std::sin(measured[2]);
    const Column<T, 3> error(c * dx + s * dy - (cz * measured[0] + sz * measured[1]),
                             c * dy - s * dx - (cz * measured[1] - sz * measured[0]),
                             angle - 2 * M_PI * floor(angle / (2 * M_PI) + 0.5));
    Eigen::Map<Column<T, 3>>{residual} = Weight<3>(weight) * error;
    return true;
  }
};

struct SpatialEdge {
  const double *measured, *weight;

  template <typename T>
  bool operator()(const T* from, const T* to, T* residual) const {
    using Position = Eigen::Map<const Column<T, 3>>;
    const Eigen::Quaternion<T> back = Eigen::Quaternion<T>(from + 3).conjugate();
    const Eigen::Quaternion<T> undo = Eigen::Quaterniond(measured + 3).conjugate().cast<T>();
    const Eigen::Quaternion<T> left = undo * back * Eigen::Quaternion<T>(to + 3);
    const T scalar_first[4] = {left.w(), left.x(), left.y(), left.z()};
    Column<T, 6> error;
    error.template head<3>() = undo * (back * (Position(to) - Position(from)) - Eigen::Vector3d(measured));
    ceres::QuaternionToAngleAxis(scalar_first, error.data() + 3);
    Eigen::Map<Column<T, 6>>{residual} = Weight<6>(weight) * error;
    return true;
  }
};

struct StopAtCost : ceres::IterationCallback {
  double target;

  ceres::CallbackReturnType operator()(const ceres::IterationSummary& step) override {
    const bool reached = step.step_is_successful && step.cost <= target;
    return reached ? ceres::SOLVER_TERMINATE_SUCCESSFULLY : ceres::SOLVER_CONTINUE;
  }
};

// With a negative cost, Ceres stops by its own default tests.
double Solve(ceres::Problem& problem, ceres::Solver::Options options, const char* linear_solver, int threads,
             int limit, double cost, int* iterations) {
  ceres::StringToLinearSolverType(linear_solver, &options.linear_solver_type);
  options.num_threads = threads;
  options.max_num_iterations = limit;
  options.logging_type = ceres::SILENT;
  StopAtCost stop;
  stop.target = cost;
  if (cost >= 0) {
    options.function_tolerance = options.parameter_tolerance = 1e-14;
    options.callbacks.push_back(&stop);
  }
  ceres::Solver::Summary summary;
  const auto started = std::chrono::steady_clock::now();
  ceres::Solve(options, &problem, &summary);
  const std::chrono::duration<double> seconds = std::chrono::steady_clock::now() - started;
  if (!summary.IsSolutionUsable()) {
    std::cerr << summary.message << std::endl;
    return -1;
  }
  *iterations = static_cast<int>(summary.iterations.size()) - 1;
  return seconds.count();
}

}  // namespace

extern "C" double adjust_bundle(int64_t cameras, int64_t observations, const int64_t* camera_of,
                                const int64_t* point_of, const double* pixels, double* x,
                                const char* linear_solver, int threads, int limit, double cost,
                                int* iterations) {
  ceres::Problem problem;
  ceres::Solver::Options options;
  options.preconditioner_type = ceres::SCHUR_JACOBI;
  options.linear_solver_ordering = std::make_shared<ceres::ParameterBlockOrdering>();
  for (int64_t n = 0; n < observations; ++n) {
    double *camera = x + 9 * camera_of[n], *point = x + 9 * cameras + 3 * point_of[n];
    auto* term = new ceres::AutoDiffCostFunction<Sighting, 2, 9, 3>(new Sighting{pixels + 2 * n});
    problem.AddResidualBlock(term, nullptr, camera, point);
    options.linear_solver_ordering->AddElementToGroup(point, 0);
    options.linear_solver_ordering->AddElementToGroup(camera, 1);
  }
  return Solve(problem, options, linear_solver, threads, limit, cost, iterations);
}

extern "C" double relax_graph(int64_t dimension, int64_t count, const int64_t* edges, const double* measured,
                              const double* weights, const bool* fixed, double* poses,
                              const char* linear_solver, int threads, int limit, double cost,
                              int* iterations) {
  using RigidMotions = ceres::ProductManifold<ceres::EuclideanManifold<3>, ceres::EigenQuaternionManifold>;
  ceres::Problem problem;
  const int width = dimension == 2 ? 3 : 7;
  for (int64_t n = 0; n < count; ++n) {
    ceres::CostFunction* term;
    if (dimension == 2) {
      term = new ceres::AutoDiffCostFunction<PlanarEdge, 3, 3, 3>(
          new PlanarEdge{measured + 3 * n, weights + 9 * n});
    } else {
      term = new ceres::AutoDiffCostFunction<SpatialEdge, 6, 7, 7>(
          new SpatialEdge{measured + 7 * n, weights + 36 * n});
    }
    problem.AddResidualBlock(term, nullptr, poses + width * edges[2 * n], poses + width * edges[2 * n + 1]);
    for (const int64_t end : {edges[2 * n], edges[2 * n + 1]}) {
      double* pose = poses + width * end;
      if (dimension == 3 && !problem.HasManifold(pose)) problem.SetManifold(pose, new RigidMotions);
      if (fixed[end]) problem.SetParameterBlockConstant(pose);
    }
  }
  return Solve(problem, {}, linear_solver, threads, limit, cost, iterations);
}
